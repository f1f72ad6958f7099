import { Code, hasCode, invalidArgument } from "../../base/errors.js";
import { CHUNK_BYTES } from "../../base/os/file-chunks.js";
import { formatBytes, MiB } from "../../base/units.js";
import { type Digest, digestOf, formatDigest } from "../../reapi/digest.js";
import type { DigestFunction } from "../../reapi/digest-function.js";
import { missingInputs } from "../../reapi/missing-inputs.js";

export type Chunks = AsyncIterable<Uint8Array> | Iterable<Uint8Array>;

export interface ByteRange {
  readonly start: number;
  /** Exclusive. */
  readonly end: number;
}

/** The content-addressable storage. The empty blob is always present. */
export interface BlobStore {
  /** Also renews the blobs that it finds. */
  findMissing(digests: readonly Digest[]): Promise<Digest[]>;
  /** Looks a blob up by its hash alone, and renews it. */
  find(fn: DigestFunction, hash: string): Promise<Digest | undefined>;
  /** Fails with NOT_FOUND. A stream that ends without an error was the right bytes. */
  read(digest: Digest, range?: ByteRange): AsyncIterable<Uint8Array>;
  /** Fails with INVALID_ARGUMENT, and stores nothing, unless the chunks match the digest. */
  write(digest: Digest, chunks: Chunks): Promise<void>;
}

/** The bound on a blob that has to be in memory whole: an Action, Command, Directory, Tree or flag file. */
export const MAX_MESSAGE_BYTES: number = 64 * MiB;

export async function concatChunks(chunks: Chunks): Promise<Buffer> {
  const parts: Uint8Array[] = [];
  for await (const chunk of chunks) parts.push(chunk);
  return Buffer.concat(parts);
}

/** Reads to the end, for the checks that reading makes. */
export async function drain(chunks: Chunks): Promise<void> {
  for await (const _ of chunks);
}

export function readWhole(blobs: BlobStore, digest: Digest): Promise<Buffer> {
  if (digest.size <= MAX_MESSAGE_BYTES) return concatChunks(blobs.read(digest));
  const limit = formatBytes(MAX_MESSAGE_BYTES);
  return Promise.reject(invalidArgument(`blob ${formatDigest(digest)} is over the ${limit} that a message may have`));
}

/** Reads a blob that an action needs, so that its absence tells the client to upload it. */
export async function readInput(blobs: BlobStore, digest: Digest): Promise<Buffer> {
  try {
    return await readWhole(blobs, digest);
  } catch (error) {
    throw hasCode(error, Code.NOT_FOUND) ? missingInputs([digest]) : error;
  }
}

export async function hasBlob(blobs: BlobStore, digest: Digest): Promise<boolean> {
  return (await blobs.findMissing([digest])).length === 0;
}

export async function storeBytes(blobs: BlobStore, fn: DigestFunction, bytes: Uint8Array): Promise<Digest> {
  const digest = digestOf(fn, bytes);
  if (!(await hasBlob(blobs, digest))) await blobs.write(digest, [bytes]);
  return digest;
}

/** Stores what can be read twice, such as a file: once for its digest and, if that is new, once more. */
export async function storeRereadable(
  blobs: BlobStore,
  fn: DigestFunction,
  source: { readonly size: number; read(): Chunks },
): Promise<Digest> {
  if (source.size <= CHUNK_BYTES) return storeBytes(blobs, fn, await concatChunks(source.read()));
  const hasher = fn.createHasher();
  for await (const chunk of source.read()) hasher.update(chunk);
  const digest = { fn, hash: hasher.digest("hex"), size: source.size };
  if (!(await hasBlob(blobs, digest))) await blobs.write(digest, source.read());
  return digest;
}
