import type { Metadata } from "@grpc/grpc-js";
import { orNothingAfter } from "../../reapi/abort.js";
import type { Origin } from "../../reapi/job.js";
import { decode, re } from "../../reapi/messages.js";
import { Methods, REQUEST_METADATA_HEADER } from "../../reapi/methods.js";
import type { OperationState } from "../../scheduler/operations.js";
import type { Scheduler } from "../../scheduler/scheduler.js";
import type { BlobStore } from "../../storage/blob-store.js";
import { inlineOutputs } from "../../storage/inline-outputs.js";
import { actionIdOf } from "./action-cache-service.js";
import { toOperationMessage } from "./operations-service.js";
import type { Router } from "./router.js";

/** Proxies, and Bazel's keep-alive mode, give up on a stream that is quiet for a minute. */
const HEARTBEAT_MS = 20_000;
const MAX_ORIGIN_LENGTH = 256;

export function serveExecution(router: Router, scheduler: Scheduler, blobs: BlobStore): void {
  router.serverStream(Methods.execute, async function* (request, { headers, signal }) {
    const action = actionIdOf(request);
    const { skipCacheLookup } = request;
    const priority = request.executionPolicy?.priority ?? 0;
    const states = scheduler.execute({ ...action, skipCacheLookup, priority, origin: originOf(headers) }, signal);
    for await (const state of withHeartbeats(states)) {
      const plain = state.response?.result;
      const result = plain && (await inlineOutputs(plain, request, { blobs, fn: action.actionDigest.fn }));
      yield toOperationMessage(result ? { ...state, response: { ...state.response, result } } : state);
    }
  });

  router.serverStream(Methods.waitExecution, async function* ({ name }, { signal }) {
    for await (const state of withHeartbeats(scheduler.wait(name, signal))) yield toOperationMessage(state);
  });
}

function originOf(headers: Metadata): Origin {
  const [header] = headers.get(REQUEST_METADATA_HEADER);
  const metadata = decode(
    re.RequestMetadata,
    Buffer.isBuffer(header) ? header : Buffer.alloc(0),
    REQUEST_METADATA_HEADER,
  );
  return {
    mnemonic: metadata.actionMnemonic.slice(0, MAX_ORIGIN_LENGTH).toWellFormed(),
    invocationId: metadata.toolInvocationId.slice(0, MAX_ORIGIN_LENGTH).toWellFormed(),
  };
}

/** Repeats the last state while there is no new one. */
async function* withHeartbeats(source: AsyncIterable<OperationState>): AsyncIterable<OperationState> {
  const states = source[Symbol.asyncIterator]();
  let last: OperationState | undefined;
  let next = states.next();
  try {
    for (;;) {
      const step = await orNothingAfter(next, HEARTBEAT_MS);
      if (step?.done) return;
      last = step?.value ?? last;
      if (last) yield last;
      if (step) next = states.next();
    }
  } finally {
    await states.return?.();
  }
}
