import { type Digest, digestKey, formatDigest, isEmptyBlob } from "../reapi/digest.js";
import { Code, HearthError, hasCode, invalidArgument } from "../reapi/errors.js";
import type { Log } from "../reapi/log.js";
import type { BlobStore, ByteRange, Chunks } from "./blob-store.js";
import type { ByteStore } from "./byte-store.js";

/** Keeps blobs in a ByteStore, and hashes each one on its way in and on its way out. */
export class VerifiedBlobStore implements BlobStore {
  constructor(
    private readonly store: ByteStore,
    private readonly log: Log,
  ) {}

  async findMissing(digests: readonly Digest[]): Promise<Digest[]> {
    const present = await this.store.has(digests.map(digestKey));
    return digests.filter((digest, index) => !present[index] && !isEmptyBlob(digest));
  }

  async write(digest: Digest, chunks: Chunks): Promise<void> {
    const mismatch = (found: string): Error =>
      invalidArgument(`the data sent for blob ${formatDigest(digest)} does not match that digest: ${found}`);
    await this.store.write(digestKey(digest), digest.size, verify(digest, chunks, mismatch));
  }

  async *read(digest: Digest, range: ByteRange = { start: 0, end: digest.size }): AsyncIterable<Uint8Array> {
    if (isEmptyBlob(digest)) return;
    const key = digestKey(digest);
    const corrupt = (found: string): Error => new HearthError(Code.DATA_LOSS, found);
    try {
      // A range costs a read of the whole blob, since only the whole has a hash.
      yield* withLastChunkHeld(slice(verify(digest, this.store.read(key), corrupt), range));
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

async function* verify(digest: Digest, chunks: Chunks, mismatch: (found: string) => Error): AsyncIterable<Uint8Array> {
  const hasher = digest.fn.createHasher();
  let size = 0;
  for await (const chunk of chunks) {
    size += chunk.length;
    if (size > digest.size) throw mismatch(`it has more than ${digest.size} bytes`);
    hasher.update(chunk);
    yield chunk;
  }
  if (size < digest.size) throw mismatch(`it has only ${size} bytes`);
  const hash = hasher.digest("hex");
  if (hash !== digest.hash) throw mismatch(`its ${digest.fn.name} hash is ${hash}`);
}

async function* slice(chunks: Chunks, range: ByteRange): AsyncIterable<Uint8Array> {
  let position = 0;
  for await (const chunk of chunks) {
    const part = chunk.subarray(Math.max(range.start - position, 0), Math.max(range.end - position, 0));
    position += chunk.length;
    if (part.length > 0) yield part;
  }
}

/** A reader that stops once it has all the bytes it expects must never get them from a corrupt blob. */
async function* withLastChunkHeld(chunks: Chunks): AsyncIterable<Uint8Array> {
  let held: Uint8Array | undefined;
  for await (const chunk of chunks) {
    if (held) yield held;
    held = chunk;
  }
  if (held) yield held;
}
