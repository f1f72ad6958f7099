import { constants, openSync, renameSync } from "node:fs";
import { copyFile } from "node:fs/promises";
import { hasStamp } from "../../base/os/stamp.js";
import type { Digest } from "../../reapi/digest.js";
import type { BlobStore } from "../../storage/blobs/blob-store.js";
import type { Place } from "./disk-folder.js";
import type { SharedFile } from "./overlay/shared-files.js";
import type { Trash } from "./trash.js";

/** A file with a blob's bytes, in the transit folder. */
export interface Clone {
  readonly path: string;
  /** For setting its attributes. The caller closes it. */
  readonly descriptor: number;
  readonly shared?: SharedFile;
}

export interface MovedFile {
  readonly path: string;
  /** It is an ordinary file of the disk, and no stub in an overlay. */
  readonly isPlain: boolean;
}

/**
 * How large files get from the cache into a build directory, and back. They pass through a transit folder, which no
 * command can reach.
 */
export interface LargeFiles {
  /** Gives nothing if the blob has to be streamed instead. A shared file that it uses is added to `held`. */
  clone(digest: Digest, staging: { held: Set<SharedFile>; signal: AbortSignal }): Promise<Clone | undefined>;
  areIntact(files: Iterable<SharedFile>): Promise<boolean>;
  /** Moves a file to the transit folder. The caller removes it. */
  moveOut(from: Place): MovedFile;
}

/** Copies in the kernel, from a file of the cache that needs no hashing. XFS and btrfs make reflinks of these. */
export class CopiedFiles implements LargeFiles {
  private lastName = 0;

  constructor(
    private readonly transit: string,
    private readonly parts: { readonly blobs: BlobStore; readonly trash: Trash },
  ) {}

  async clone(digest: Digest): Promise<Clone | undefined> {
    const source = await this.parts.blobs.locate?.(digest);
    if (!source) return undefined;
    const path = this.newPath();
    // If the cache has evicted the file, or the disk is full, streaming will say so.
    const isCopied = await copyFile(source.path, path, constants.COPYFILE_FICLONE).then(
      () => hasStamp(source.path, source.stamp),
      () => false,
    );
    if (isCopied) return { path, descriptor: openSync(path, "r") };
    this.parts.trash.discard(path);
    return undefined;
  }

  async areIntact(): Promise<boolean> {
    return true;
  }

  moveOut({ folder, name }: Place): MovedFile {
    const path = this.newPath();
    renameSync(folder.pathOf(name), path);
    return { path, isPlain: true };
  }

  private newPath(): string {
    return `${this.transit}/${++this.lastName}`;
  }
}
