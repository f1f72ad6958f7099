import { closeSync, linkSync, openSync } from "node:fs";
import { rm } from "node:fs/promises";
import { pace } from "../../../base/async/pace.js";
import { writeChunks } from "../../../base/os/file-chunks.js";
import { hasStamp, type Stamp } from "../../../base/os/stamp.js";
import { type Digest, digestKey } from "../../../reapi/digest.js";
import { type BlobFile, type BlobStore, drain } from "../../../storage/blobs/blob-store.js";
import { verifiedUpload } from "../../../storage/blobs/verification.js";
import type { ScratchPart } from "../../scratch-budget.js";
import type { DiskFolder } from "../disk-folder.js";
import type { Trash } from "../trash.js";

/** The one copy of a large blob that all build directories read. */
export interface SharedFile {
  readonly digest: Digest;
  readonly name: string;
  /** What it had when its bytes were last known to be right. Unset while it is fetched, and once it is corrupt. */
  stamp?: Stamp | undefined;
  /** A fetch or a hashing that is under way. */
  pending?: Promise<void> | undefined;
}

export interface SharedFilesParts {
  readonly blobs: BlobStore;
  /** The overlay's. */
  readonly trash: Trash;
  inUse(): Iterable<SharedFile>;
}

/** The lower layer of the overlay. Where it can be, a file here is a hard link to the cache's own. */
export class SharedFiles implements ScratchPart {
  readonly name = "shared inputs";
  bytes = 0;
  /** Least recently used first. It includes corrupt files that a directory still depends on. */
  private readonly all = new Set<SharedFile>();
  private readonly byDigest = new Map<string, SharedFile>();
  private lastName = 0;

  constructor(
    private readonly folder: DiskFolder,
    private readonly parts: SharedFilesParts,
  ) {}

  /** Fails with NOT_FOUND. The file is in `held` from the start, so that it is not evicted meanwhile. */
  async acquire(digest: Digest, held: Set<SharedFile>): Promise<SharedFile> {
    const known = this.byDigest.get(digestKey(digest));
    const file = known ?? this.add(digest);
    this.all.delete(file);
    this.all.add(file);
    held.add(file);
    await file.pending;
    return !known || (await this.areIntact([file])) ? file : this.acquire(digest, held);
  }

  /** A file is hashed again only if its stamp has changed, as it does when the cache evicts its own link. */
  async areIntact(files: Iterable<SharedFile>): Promise<boolean> {
    for (const file of files) {
      if (file.stamp && !this.folder.hasUntouched(file.name, file.stamp)) {
        file.pending ??= this.verify(file).finally(() => {
          file.pending = undefined;
        });
        await file.pending;
      }
      if (!file.stamp) return false;
      await pace();
    }
    return true;
  }

  shrink(bytes: number): boolean {
    const inUse = new Set(this.parts.inUse());
    const before = this.bytes;
    for (const file of this.all) {
      if (before - this.bytes >= bytes) break;
      if (!inUse.has(file) && !file.pending) this.evict(file);
    }
    return this.bytes < before;
  }

  private add(digest: Digest): SharedFile {
    const file: SharedFile = { digest, name: String(++this.lastName) };
    this.byDigest.set(digestKey(digest), file);
    this.bytes += digest.size;
    file.pending = this.fetch(file).then(
      () => {
        file.pending = undefined;
      },
      (error: unknown) => {
        this.evict(file);
        throw error;
      },
    );
    return file;
  }

  private async fetch(file: SharedFile): Promise<void> {
    const { blobs } = this.parts;
    const path = this.folder.pathOf(file.name);
    if (!tryToLink(await blobs.locate?.(file.digest), path)) {
      const descriptor = openSync(path, "wx", 0o600);
      await writeChunks(descriptor, blobs.read(file.digest)).finally(() => closeSync(descriptor));
    }
    // Overlayfs takes all the stubs of a file that has a single link for one and the same file.
    linkSync(path, secondLinkOf(path));
    file.stamp = this.folder.stampOf(file.name);
  }

  private async verify(file: SharedFile): Promise<void> {
    const { digest, name } = file;
    try {
      const stamp = this.folder.stampOf(name);
      await drain(verifiedUpload(digest, this.folder.readFile(name, digest.size + 1)));
      file.stamp = stamp;
    } catch {
      file.stamp = undefined;
      this.withdraw(file);
    }
  }

  private withdraw(file: SharedFile): void {
    if (this.byDigest.get(digestKey(file.digest)) === file) this.byDigest.delete(digestKey(file.digest));
  }

  private evict(file: SharedFile): void {
    const path = this.folder.pathOf(file.name);
    this.withdraw(file);
    this.all.delete(file);
    this.bytes -= file.digest.size;
    // A stub whose file is gone cannot even be deleted.
    this.parts.trash.afterBacklog(() => Promise.all([path, secondLinkOf(path)].map((it) => rm(it, { force: true }))));
  }
}

function secondLinkOf(path: string): string {
  return `${path}.2`;
}

/** It fails for a cache on another file system. */
function tryToLink(source: BlobFile | undefined, path: string): boolean {
  if (!source || !hasStamp(source.path, source.stamp)) return false;
  try {
    linkSync(source.path, path);
    return true;
  } catch {
    return false;
  }
}
