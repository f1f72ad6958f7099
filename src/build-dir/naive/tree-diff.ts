import { chmodSync, closeSync, fchmodSync, fchownSync, fstatSync, futimesSync, lstatSync, openSync } from "node:fs";
import { type Digest, digestKey, sameDigest } from "../../reapi/digest.js";
import type { DirectorySource, InputFile } from "../../reapi/directory.js";
import { Code, hasCode } from "../../reapi/errors.js";
import { mapSettling } from "../../reapi/map-settling.js";
import { pace } from "../../reapi/pace.js";
import type { Owner } from "../../sandbox/sandbox.js";
import type { BlobStore } from "../../storage/blob-store.js";
import { writeChunks } from "../../storage/file-chunks.js";
import { type DiskFolder, FOLDER_MODE } from "./disk-folder.js";
import { canServe, type StagedDirectory, type Stamp, stampOf } from "./staged.js";
import type { Trash } from "./trash.js";

const FETCH_CONCURRENCY = 16;

export interface StagingParts {
  readonly blobs: BlobStore;
  readonly directories: DirectorySource;
  readonly trash: Trash;
  readonly owner?: Owner | undefined;
}

/** Turns one staged tree into another, touching only what differs and skipping equal subtrees. */
export class TreeDiff {
  /** All of them, so that the client can upload them in one go. */
  readonly missing = new Map<string, Digest>();

  constructor(
    private readonly parts: StagingParts,
    private readonly signal: AbortSignal,
  ) {}

  async apply(folder: DiskFolder, staged: StagedDirectory, digest: Digest): Promise<void> {
    const wanted = await this.parts.directories.load(digest);
    staged.digest = undefined;
    for (const [name, child] of staged.children) {
      const entry = wanted.get(name);
      if (entry && canServe(child, entry)) continue;
      this.parts.trash.discard(folder.pathOf(name));
      staged.children.delete(name);
      await this.step();
    }

    const files: [string, InputFile][] = [];
    for (const [name, entry] of wanted) {
      if (entry.kind === "directory") await this.applyToChild(folder, staged, name, entry.digest);
      else if (staged.children.has(name)) continue;
      else if (entry.kind === "file") files.push([name, entry]);
      else {
        folder.makeLink(name, entry.target);
        staged.children.set(name, { kind: "leaf", entry, stamp: stampOf(lstatSync(folder.pathOf(name))) });
        await this.step();
      }
    }
    const fetch = async ([name, entry]: [string, InputFile]): Promise<void> => {
      const stamp = await this.copyFile(folder.pathOf(name), entry);
      if (stamp) staged.children.set(name, { kind: "leaf", entry, stamp });
    };
    await mapSettling(files, fetch, FETCH_CONCURRENCY);

    staged.stamp = stampOf(folder.stat());
    if (this.missing.size === 0) staged.digest = digest;
  }

  private async applyToChild(folder: DiskFolder, parent: StagedDirectory, name: string, digest: Digest): Promise<void> {
    const existing = parent.children.get(name);
    const kept = existing?.kind === "directory" ? existing : undefined;
    if (kept?.digest && sameDigest(kept.digest, digest)) return;

    await this.step();
    if (!kept) await folder.makeFolder(name);
    const inner = await folder.enter(name);
    try {
      const staged = kept ?? adoptEmptyFolder(inner);
      parent.children.set(name, staged);
      await this.apply(inner, staged, digest);
    } finally {
      inner.close();
    }
  }

  /** A copy, never a hard link: that would let a command write into the cache. */
  private async copyFile(path: string, file: InputFile): Promise<Stamp | undefined> {
    await this.step();
    const descriptor = openSync(path, "wx", 0o600);
    try {
      await writeChunks(descriptor, this.contentsOf(file));
      if (this.parts.owner) fchownSync(descriptor, this.parts.owner.uid, this.parts.owner.gid);
      fchmodSync(descriptor, file.mode);
      // Otherwise the time of writing stays: a warm JVM takes a jar with its old time and size for the old jar.
      if (file.mtimeMs !== undefined) futimesSync(descriptor, new Date(file.mtimeMs), new Date(file.mtimeMs));
      return stampOf(fstatSync(descriptor));
    } catch (error) {
      this.parts.trash.discard(path);
      if (!hasCode(error, Code.NOT_FOUND)) throw error;
      this.missing.set(digestKey(file.digest), file.digest);
      return undefined;
    } finally {
      closeSync(descriptor);
    }
  }

  private async *contentsOf({ digest }: InputFile): AsyncIterable<Uint8Array> {
    for await (const chunk of this.parts.blobs.read(digest)) {
      await this.step();
      yield chunk;
    }
  }

  private step(): Promise<void> | undefined {
    this.signal.throwIfAborted();
    return pace();
  }
}

export function adoptEmptyFolder(folder: DiskFolder): StagedDirectory {
  // Hearth's own umask must not show in what a command sees.
  chmodSync(folder.path, FOLDER_MODE);
  return { kind: "directory", digest: undefined, stamp: stampOf(folder.stat()), children: new Map() };
}
