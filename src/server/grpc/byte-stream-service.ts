import type { Digest } from "../../reapi/digest.js";
import { Code, HearthError, invalidArgument, quote } from "../../reapi/errors.js";
import type { bytestream } from "../../reapi/messages.js";
import { Methods } from "../../reapi/methods.js";
import { parseReadName, parseUploadName } from "../../reapi/resource-name.js";
import { type BlobStore, hasBlob } from "../../storage/blob-store.js";
import type { Router } from "./router.js";

export function serveByteStream(router: Router, blobs: BlobStore): void {
  router.serverStream(Methods.read, async function* ({ resourceName, readOffset, readLimit }) {
    const { digest } = parseReadName(resourceName);
    if (readOffset < 0 || readOffset > digest.size) {
      throw new HearthError(Code.OUT_OF_RANGE, `read offset ${readOffset} is outside a blob of ${digest.size} bytes`);
    }
    if (readLimit < 0) throw invalidArgument(`read limit ${readLimit} is negative`);
    const end = readLimit === 0 ? digest.size : Math.min(readOffset + readLimit, digest.size);
    for await (const data of blobs.read(digest, { start: readOffset, end })) yield { data };
  });

  router.clientStream(Methods.write, async (stream) => {
    const requests = stream[Symbol.asyncIterator]();
    const first = await requests.next();
    if (first.done) throw invalidArgument("the upload ended before its first message");
    const { digest } = parseUploadName(first.value.resourceName);
    try {
      if (!(await hasBlob(blobs, digest))) await blobs.write(digest, dataOf(first.value, requests, { blobs, digest }));
    } catch (error) {
      if (error !== UPLOADED_BY_ANOTHER) throw error;
    }
    return { committedSize: digest.size };
  });

  // An upload that breaks off keeps nothing, so a client starts again from 0.
  router.unary(Methods.queryWriteStatus, async ({ resourceName }) => {
    const { digest } = parseUploadName(resourceName);
    const complete = await hasBlob(blobs, digest);
    return { complete, committedSize: complete ? digest.size : 0 };
  });
}

const UPLOADED_BY_ANOTHER = new HearthError(Code.CANCELLED, "another client has uploaded the blob meanwhile");

async function* dataOf(
  first: bytestream.WriteRequest,
  rest: AsyncIterator<bytestream.WriteRequest>,
  { blobs, digest }: { blobs: BlobStore; digest: Digest },
): AsyncIterable<Uint8Array> {
  let [request, received] = [first, 0];
  for (;;) {
    if (request.resourceName !== "" && request.resourceName !== first.resourceName) {
      throw invalidArgument(`the upload changed its resource name to ${quote(request.resourceName)}`);
    }
    if (request.writeOffset !== received) {
      throw invalidArgument(`write offset ${request.writeOffset} does not follow the ${received} bytes received`);
    }
    if (request.data.length > 0) yield request.data;
    received += request.data.length;
    if (request.finishWrite) return;

    const next = await rest.next();
    if (next.done) throw invalidArgument(`the upload ended after ${received} bytes without finish_write`);
    if (await hasBlob(blobs, digest)) throw UPLOADED_BY_ANOTHER;
    request = next.value;
  }
}
