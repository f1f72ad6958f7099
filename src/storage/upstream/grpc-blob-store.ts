import { randomUUID } from "node:crypto";
import { Code, HearthError } from "../../base/errors.js";
import { CHUNK_BYTES } from "../../base/os/file-chunks.js";
import { type Digest, formatDigest, isEmptyBlob, toWire } from "../../reapi/digest.js";
import { blobResource, inInstance } from "../../reapi/resource-name.js";
import type { bytestream } from "../../reapi/wire/messages.js";
import { Methods } from "../../reapi/wire/methods.js";
import type { GrpcClient } from "../../rpc/grpc-client.js";
import type { BlobStore, ByteRange, Chunks } from "../blobs/blob-store.js";
import { verifiedDownload, verifiedUpload } from "../blobs/verification.js";

/** Keeps a request under the 4 MiB that servers accept. */
const DIGESTS_PER_REQUEST = 20_000;
export const UNARY_CALL = { timeoutMs: 60_000 };

/** The blobs of another REAPI server, which is trusted no more than a disk. */
export class GrpcBlobStore implements BlobStore {
  constructor(
    private readonly client: GrpcClient,
    private readonly instanceName: string,
  ) {}

  async findMissing(digests: readonly Digest[]): Promise<Digest[]> {
    const missing = new Set<string>();
    for (const fn of new Set(digests.map((digest) => digest.fn))) {
      const wanted = digests.filter((digest) => digest.fn === fn && !isEmptyBlob(digest));
      for (let start = 0; start < wanted.length; start += DIGESTS_PER_REQUEST) {
        const blobDigests = wanted.slice(start, start + DIGESTS_PER_REQUEST).map(toWire);
        const request = { instanceName: this.instanceName, digestFunction: fn.wireValue, blobDigests };
        const reply = await this.client.unary(Methods.findMissingBlobs, request, UNARY_CALL);
        for (const { hash, sizeBytes } of reply.missingBlobDigests) missing.add(`${hash}/${sizeBytes}`);
      }
    }
    return digests.filter((digest) => missing.has(formatDigest(digest)));
  }

  /** The REAPI cannot look a blob up without its size. */
  async find(): Promise<undefined> {
    return undefined;
  }

  async *read(digest: Digest, range?: ByteRange): AsyncIterable<Uint8Array> {
    if (isEmptyBlob(digest)) return;
    const corrupt = (found: string): Error =>
      new HearthError(Code.NOT_FOUND, `${this.client.url} sent wrong bytes for blob ${formatDigest(digest)}: ${found}`);
    yield* verifiedDownload(digest, this.download(digest), { range, corrupt });
  }

  async write(digest: Digest, chunks: Chunks): Promise<void> {
    const resourceName = inInstance(this.instanceName, `uploads/${randomUUID()}/${blobResource(digest)}`);
    async function* requests(): AsyncIterable<bytestream.WriteRequest.$Properties> {
      // One message is held back, so that a small blob takes one in all.
      let held: bytestream.WriteRequest.$Properties = { resourceName };
      let writeOffset = 0;
      for await (const chunk of verifiedUpload(digest, chunks)) {
        for (let start = 0; start < chunk.length; start += CHUNK_BYTES) {
          const data = chunk.subarray(start, start + CHUNK_BYTES);
          if (held.data) yield held;
          held = { resourceName: writeOffset === 0 ? resourceName : "", writeOffset, data };
          writeOffset += data.length;
        }
      }
      yield { ...held, finishWrite: true };
    }
    const { committedSize } = await this.client.clientStream(Methods.write, requests());
    if (committedSize !== digest.size) {
      throw new HearthError(
        Code.UNAVAILABLE,
        `${this.client.url} kept only ${committedSize} bytes of blob ${formatDigest(digest)}`,
      );
    }
  }

  private async *download(digest: Digest): AsyncIterable<Uint8Array> {
    for await (const { data } of this.client.serverStream(Methods.read, {
      resourceName: inInstance(this.instanceName, blobResource(digest)),
    }))
      yield data;
  }
}
