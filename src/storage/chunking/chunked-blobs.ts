import { type Digest, digestKey, formatDigest, parseDigest, toWire } from "../../reapi/digest.js";
import { Code, HearthError, invalidArgument } from "../../reapi/errors.js";
import type { ActionId } from "../../reapi/job.js";
import { re } from "../../reapi/messages.js";
import type { ActionCache } from "../action-cache.js";
import { type BlobStore, drain, hasBlob, storeBytes } from "../blob-store.js";
import { derivedKey } from "../derived-key.js";
import { verifiedUpload } from "../verification.js";
import { cutIntoChunks } from "./fast-cdc.js";

/** Keeps a list of chunks under the 4 MiB that clients accept. */
const MAX_CHUNKS = 40_000;

export interface Manifest {
  readonly chunks: readonly Digest[];
  readonly chunkingFunction: re.ChunkingFunction.Value;
}

export interface BlobName {
  readonly instanceName: string;
  readonly digest: Digest;
}

/**
 * SplitBlob and SpliceBlob. A blob is always stored whole as well, so nothing else needs to know of chunks.
 * A manifest is kept as an action result whose outputs are the chunks: that works in every kind of store,
 * and the action cache's own check then proves that all the chunks are there, and renews them.
 */
export class ChunkedBlobs {
  constructor(
    private readonly blobs: BlobStore,
    private readonly actionCache: ActionCache,
  ) {}

  async split(blob: BlobName): Promise<Manifest> {
    const { digest } = blob;
    if (!(await hasBlob(this.blobs, digest)))
      throw new HearthError(Code.NOT_FOUND, `blob ${formatDigest(digest)} is not in the cache`);
    const known = await this.manifestOf(blob);
    if (known) return known;

    const chunks: Digest[] = [];
    for await (const chunk of cutIntoChunks(this.blobs.read(digest))) {
      checkCount(chunks.push(await storeBytes(this.blobs, digest.fn, chunk)));
    }
    const manifest = { chunks, chunkingFunction: re.ChunkingFunction.Value.FAST_CDC_2020 };
    await this.save(blob, manifest);
    return manifest;
  }

  async splice(blob: BlobName, manifest: Manifest): Promise<void> {
    const { blobs } = this;
    const { digest } = blob;
    checkCount(manifest.chunks.length);
    const total = manifest.chunks.reduce((sum, chunk) => sum + chunk.size, 0);
    if (total !== digest.size)
      throw invalidArgument(`the chunks add up to ${total} bytes, but the blob has ${digest.size}`);
    const [missing] = await blobs.findMissing(manifest.chunks);
    if (missing) throw new HearthError(Code.NOT_FOUND, `chunk ${formatDigest(missing)} is not in the cache`);

    async function* joined(): AsyncIterable<Uint8Array> {
      for (const chunk of manifest.chunks) yield* blobs.read(chunk);
    }
    // A false list for a blob that is there must be refused too, or it would become the blob's manifest.
    if (await hasBlob(blobs, digest)) await drain(verifiedUpload(digest, joined()));
    else await blobs.write(digest, joined());
    if (!(await this.manifestOf(blob))) await this.save(blob, manifest);
  }

  private async manifestOf(blob: BlobName): Promise<Manifest | undefined> {
    const stored = await this.actionCache.get(manifestId(blob));
    if (!stored) return undefined;
    const chunks = (stored.outputFiles ?? []).map((file) => parseDigest(file.digest, blob.digest.fn, "a chunk"));
    return { chunks, chunkingFunction: Number(stored.executionMetadata?.worker) };
  }

  private save(blob: BlobName, { chunks, chunkingFunction }: Manifest): Promise<void> {
    const outputFiles = chunks.map((chunk, index) => ({ path: String(index), digest: toWire(chunk) }));
    return this.actionCache.put(manifestId(blob), {
      outputFiles,
      executionMetadata: { worker: String(chunkingFunction) },
    });
  }
}

function manifestId({ instanceName, digest }: BlobName): ActionId {
  return derivedKey({ instanceName, actionDigest: digest }, "hearth-chunk-manifest 1", digestKey(digest));
}

function checkCount(count: number): void {
  if (count > MAX_CHUNKS) throw invalidArgument(`the blob has more than ${MAX_CHUNKS} chunks. Transfer it whole.`);
}
