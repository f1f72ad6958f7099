import { closeSync, fchmodSync, fchownSync, fstatSync, futimesSync, openSync } from "node:fs";
import { pace } from "../../base/async/pace.js";
import { Code, HearthError, hasCode } from "../../base/errors.js";
import { writeChunks } from "../../base/os/file-chunks.js";
import { type Digest, digestKey } from "../../reapi/digest.js";
import type { InputFile } from "../../reapi/directory.js";
import { verifiedDownload } from "../../storage/blobs/verification.js";
import { type DiskFolder, readIfUntouched } from "./disk-folder.js";
import { type StagedLeaf, type Stamp, stampOf } from "./staged.js";
import type { StagingParts } from "./staging-parts.js";

const COPY_CHANGED = new HearthError(Code.DATA_LOSS, "an input changed while it was staged");

export interface Destination {
  readonly folder: DiskFolder;
  readonly name: string;
  /** The same place, as a path on this machine that outlives the open folder. */
  readonly path: string;
}

/** Writes the files of one staging. Each is a copy, never a hard link: that would let a command write into the cache. */
export class InputCopier {
  /** All of them, so that the client can upload them in one go. */
  readonly missing = new Map<string, Digest>();
  /** A blob that stands at many paths is read from the store once. */
  private readonly firstCopies = new Map<string, { path: string; copy: Promise<StagedLeaf | undefined> }>();

  constructor(
    private readonly parts: StagingParts,
    private readonly signal: AbortSignal,
  ) {}

  /** Gives nothing if the blob is missing. */
  async copy(file: InputFile, to: Destination): Promise<StagedLeaf | undefined> {
    const first = file.digest.size > 0 ? this.firstCopies.get(digestKey(file.digest)) : undefined;
    if (!first) return this.fetch(file, to);
    const source = await first.copy;
    if (!source) return undefined;
    // The first copy may be unreadable, or a worker may have got at it.
    return this.write(file, to, readCopy(file.digest, first.path, source.stamp)).catch(() => this.fetch(file, to));
  }

  private fetch(file: InputFile, to: Destination): Promise<StagedLeaf | undefined> {
    const copy = this.write(file, to, this.parts.blobs.read(file.digest)).catch((error: unknown) => {
      if (!hasCode(error, Code.NOT_FOUND)) throw error;
      this.missing.set(digestKey(file.digest), file.digest);
      return undefined;
    });
    this.firstCopies.set(digestKey(file.digest), { path: to.path, copy });
    return copy;
  }

  private async write(
    entry: InputFile,
    { folder, name }: Destination,
    chunks: AsyncIterable<Uint8Array>,
  ): Promise<StagedLeaf> {
    const { owner, trash, writes } = this.parts;
    await this.step();
    const descriptor = openSync(folder.pathOf(name), "wx", 0o600);
    let stamp: Stamp;
    try {
      await writeChunks(descriptor, this.paced(chunks));
      if (owner) fchownSync(descriptor, owner.uid, owner.gid);
      fchmodSync(descriptor, entry.mode);
      futimesSync(descriptor, new Date(), new Date(entry.mtimeMs ?? folder.inputTimeMs));
      stamp = stampOf(fstatSync(descriptor));
    } catch (error) {
      trash.discard(folder.pathOf(name));
      throw error;
    } finally {
      closeSync(descriptor);
    }
    return { kind: "leaf", entry, stamp, watch: writes?.watch(folder.pathOf(name)) };
  }

  private async *paced(chunks: AsyncIterable<Uint8Array>): AsyncIterable<Uint8Array> {
    for await (const chunk of chunks) {
      await this.step();
      yield chunk;
    }
  }

  private step(): Promise<void> | undefined {
    this.signal.throwIfAborted();
    return pace();
  }
}

function readCopy(digest: Digest, path: string, stamp: Stamp): AsyncIterable<Uint8Array> {
  return verifiedDownload(digest, readIfUntouched(path, stamp), { range: undefined, corrupt: () => COPY_CHANGED });
}
