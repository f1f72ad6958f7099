import type { Witness } from "../../events/witness.js";
import { orNothingAfter } from "../../reapi/abort.js";
import type { Origin } from "../../reapi/job.js";
import { re } from "../../reapi/messages.js";
import { Methods } from "../../reapi/methods.js";
import type { ExecutionRequest } from "../../scheduler/intake.js";
import type { OperationState } from "../../scheduler/operations.js";
import type { Scheduler } from "../../scheduler/scheduler.js";
import type { BlobStore } from "../../storage/blob-store.js";
import { inlineOutputs } from "../../storage/inline-outputs.js";
import { actionIdOf } from "./action-cache-service.js";
import { toOperationMessage } from "./operations-service.js";
import { originOf } from "./origin.js";
import type { Router } from "./router.js";

/** Proxies, and Bazel's keep-alive mode, give up on a stream that is quiet for a minute. */
const HEARTBEAT_MS = 20_000;

export interface ExecutionParts {
  readonly scheduler: Scheduler;
  readonly blobs: BlobStore;
  readonly witness: Witness;
}

export function serveExecution(router: Router, { scheduler, blobs, witness }: ExecutionParts): void {
  async function* told(states: AsyncIterable<OperationState>, origin: Origin): AsyncIterable<OperationState> {
    for await (const { response, ...state } of states)
      yield { ...state, response: response && witness.executed({ ...state, origin, response }) };
  }

  router.serverStream(Methods.execute, async function* (request, { headers, signal }) {
    const action = executionRequestOf(request, originOf(headers));
    for await (const state of withHeartbeats(told(scheduler.execute(action, signal), action.origin))) {
      const plain = state.response?.result;
      const result = plain && (await inlineOutputs(plain, request, { blobs, fn: action.actionDigest.fn }));
      yield toOperationMessage(result ? { ...state, response: { ...state.response, result } } : state);
    }
  });

  router.serverStream(Methods.waitExecution, async function* ({ name }, { headers, signal }) {
    for await (const state of withHeartbeats(told(scheduler.wait(name, signal), originOf(headers))))
      yield toOperationMessage(state);
  });
}

export function executionRequestOf(fields: re.ExecuteRequest.$Properties, origin: Origin): ExecutionRequest {
  const request = new re.ExecuteRequest(fields);
  const { skipCacheLookup, executionPolicy } = request;
  return { ...actionIdOf(request), skipCacheLookup, priority: executionPolicy?.priority ?? 0, origin };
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
