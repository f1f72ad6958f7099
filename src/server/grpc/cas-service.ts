import { type Digest, parseDigest, toWire } from "../../reapi/digest.js";
import { DIGEST_FUNCTIONS, digestFunctionOf, SHA256 } from "../../reapi/digest-function.js";
import { invalidArgument } from "../../reapi/errors.js";
import { mapSettling } from "../../reapi/map-settling.js";
import { re, type WireDigest } from "../../reapi/messages.js";
import { Methods } from "../../reapi/methods.js";
import { Pacer } from "../../reapi/pacer.js";
import { parseInstanceName } from "../../reapi/resource-name.js";
import { statusOf } from "../../reapi/status.js";
import { MiB } from "../../reapi/units.js";
import { type BlobStore, readWhole, storeUnlessPresent } from "../../storage/blob-store.js";
import { serveGetTree } from "./get-tree.js";
import type { Router } from "./router.js";

/** With about 80 bytes of envelope for each blob, a reply stays under 4 MiB even for blobs of 30 bytes. */
export const MAX_BATCH_BYTES: number = MiB;
const BATCH_CONCURRENCY = 512;

type BlobReply = re.BatchReadBlobsResponse.Response.$Properties;
type BatchRequest = { readonly instanceName: string; readonly digestFunction: re.DigestFunction.Value };

export function serveCas(router: Router, blobs: BlobStore): void {
  router.unary(Methods.findMissingBlobs, async (request) => {
    const digests = request.blobDigests.map(digestParser(request, request.blobDigests));
    return { missingBlobDigests: (await blobs.findMissing(digests)).map(toWire) };
  });

  router.unary(Methods.batchUpdateBlobs, async (request) => {
    checkBatchSize(request.requests.map(({ data }) => data?.length ?? 0));
    const parse = digestParser(
      request,
      request.requests.map(({ digest }) => digest),
    );
    const responses = await answerEach(request.requests, async ({ digest, data, compressor }) => {
      if (compressor)
        throw invalidArgument(`compressor ${re.Compressor.Value[compressor] ?? compressor} is not supported`);
      await storeUnlessPresent(blobs, parse(digest), data ?? new Uint8Array());
      return {};
    });
    return { responses };
  });

  router.unary(Methods.batchReadBlobs, async (request) => {
    checkBatchSize(request.digests.map(({ sizeBytes }) => Math.max(sizeBytes ?? 0, 0)));
    const parse = digestParser(request, request.digests);
    const wanted = request.digests.map((digest) => ({ digest }));
    return {
      responses: await answerEach(wanted, async ({ digest }) => ({ data: await readWhole(blobs, parse(digest)) })),
    };
  });

  serveGetTree(router, blobs);
}

/** All the digests of a request have one function. If the request does not name it, the first digest implies it. */
function digestParser(
  request: BatchRequest,
  digests: readonly (WireDigest | null | undefined)[],
): (wire: WireDigest | null | undefined) => Digest {
  parseInstanceName(request.instanceName);
  const model = digests.find((wire) => DIGEST_FUNCTIONS.some((fn) => fn.hashLength === wire?.hash?.length));
  const fn = digestFunctionOf(request.digestFunction, model?.hash ?? SHA256.emptyHash);
  return (wire) => parseDigest(wire, fn, "a blob");
}

function checkBatchSize(sizes: readonly number[]): void {
  const total = sizes.reduce((sum, size) => sum + size, 0);
  if (total <= MAX_BATCH_BYTES) return;
  throw invalidArgument(
    `a batch of ${total} bytes is over the limit of ${MAX_BATCH_BYTES}. Split it, or use ByteStream.`,
  );
}

/** The blobs of a batch succeed or fail one by one. */
function answerEach<Item extends { digest?: WireDigest | null }>(
  items: readonly Item[],
  answer: (item: Item) => Promise<BlobReply>,
): Promise<BlobReply[]> {
  const pacer = new Pacer();
  const attempt = async (item: Item): Promise<BlobReply> => {
    await pacer.pace();
    try {
      return { digest: item.digest, status: {}, ...(await answer(item)) };
    } catch (error) {
      return { digest: item.digest, status: statusOf(error) };
    }
  };
  return mapSettling(items, attempt, BATCH_CONCURRENCY);
}
