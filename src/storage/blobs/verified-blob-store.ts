import { Code, HearthError, hasCode } from "../../base/errors.js";
import type { Log } from "../../base/log.js";
import { blobKey, type Digest, formatDigest, isEmptyBlob } from "../../reapi/digest.js";
import type { DigestFunction } from "../../reapi/digest-function.js";
import type { ByteStore } from "../backends/byte-store.js";
import type { BlobStore, ByteRange, Chunks } from "./blob-store.js";
import { verifiedDownload, verifiedUpload } from "./verification.js";

/** Keeps blobs in a ByteStore, and hashes each one on its way in and on its way out. */
export class VerifiedBlobStore implements BlobStore {
  constructor(
    private readonly store: ByteStore,
    private readonly log: Log,
  ) {}

  async findMissing(digests: readonly Digest[]): Promise<Digest[]> {
    const sizes = await this.store.sizes(digests.map(blobKey));
    return digests.filter((digest, index) => sizes[index] !== digest.size && !isEmptyBlob(digest));
  }

  async find(fn: DigestFunction, hash: string): Promise<Digest | undefined> {
    const [size] = hash === fn.emptyHash ? [0] : await this.store.sizes([blobKey({ fn, hash })]);
    return size === undefined ? undefined : { fn, hash, size };
  }

  write(digest: Digest, chunks: Chunks): Promise<void> {
    return this.store.write(blobKey(digest), digest.size, verifiedUpload(digest, chunks));
  }

  async *read(digest: Digest, range?: ByteRange): AsyncIterable<Uint8Array> {
    if (isEmptyBlob(digest)) return;
    const key = blobKey(digest);
    const corrupt = (found: string): Error => new HearthError(Code.DATA_LOSS, found);
    try {
      yield* verifiedDownload(digest, this.store.read(key, digest.size), { range, corrupt });
    } catch (error) {
      const blob = formatDigest(digest);
      if (hasCode(error, Code.NOT_FOUND)) throw new HearthError(Code.NOT_FOUND, `blob ${blob} is not in the cache`);
      if (!hasCode(error, Code.DATA_LOSS)) throw error;
      this.log.warn({ blob, found: error.message }, "dropped a corrupt blob");
      await this.store.remove(key);
      throw new HearthError(Code.NOT_FOUND, `blob ${blob} was corrupt and has been dropped. Upload it again.`);
    }
  }
}
