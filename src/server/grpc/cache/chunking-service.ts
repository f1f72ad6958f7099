import { parseDigest, parseRequestDigest, toWire } from "../../../reapi/digest.js";
import { parseInstanceName } from "../../../reapi/resource-name.js";
import type { re } from "../../../reapi/wire/messages.js";
import { Methods } from "../../../reapi/wire/methods.js";
import type { BlobName, ChunkedBlobs } from "../../../storage/blobs/chunking/chunked-blobs.js";
import type { Router } from "../router.js";

export function serveChunking(router: Router, chunked: ChunkedBlobs): void {
  router.unary(Methods.splitBlob, async (request, { caller }) => {
    const blob = blobOf(request);
    const { chunks, chunkingFunction } = await chunked.split(
      blob,
      request.chunkingFunction,
      caller.may("upload", blob.instanceName),
    );
    return { chunkDigests: chunks.map(toWire), chunkingFunction };
  });

  router.unary(Methods.spliceBlob, async (request) => {
    const blob = blobOf(request);
    const chunks = request.chunkDigests.map((chunk) => parseDigest(chunk, blob.digest.fn, "a chunk"));
    await chunked.splice(blob, { chunks, chunkingFunction: request.chunkingFunction });
    return { blobDigest: toWire(blob.digest) };
  });
}

function blobOf({ instanceName, blobDigest, digestFunction }: re.SplitBlobRequest | re.SpliceBlobRequest): BlobName {
  return {
    instanceName: parseInstanceName(instanceName),
    digest: parseRequestDigest(blobDigest, digestFunction, "the blob"),
  };
}
