import { orNothingAfter } from "../../../base/async/abort.js";
import type { ResponseObserver } from "../../../events/response-observer.js";
import { re } from "../../../reapi/wire/messages.js";
import { Methods } from "../../../reapi/wire/methods.js";
import type { ExecutionRequest } from "../../../scheduler/intake/intake.js";
import type { Scheduler } from "../../../scheduler/scheduler.js";
import type { OperationState } from "../../../scheduler/tasks/operations.js";
import { inlineOutputs } from "../../../storage/action-cache/inline-outputs.js";
import type { BlobStore } from "../../../storage/blobs/blob-store.js";
import { actionIdOf } from "../cache/action-cache-service.js";
import { originOf } from "../origin.js";
import type { CallContext, Router } from "../router.js";
import { toOperationMessage } from "./operations-service.js";

/** Proxies, and Bazel's keep-alive mode, give up on a stream that is quiet for a minute. */
const HEARTBEAT_MS = 20_000;

export interface ExecutionParts {
  readonly scheduler: Scheduler;
  readonly blobs: BlobStore;
  readonly observer: ResponseObserver;
}

export function serveExecution(router: Router, { scheduler, blobs, observer }: ExecutionParts): void {
  async function* told(
    states: AsyncIterable<OperationState>,
    { headers, caller }: CallContext,
  ): AsyncIterable<OperationState> {
    const origin = originOf(headers);
    for await (const { response, ...state } of states)
      yield { ...state, response: response && observer.executed({ ...state, origin, response, caller: caller.id }) };
  }

  router.serverStream(Methods.execute, async function* (request, context) {
    const action = executionRequestOf(request, context);
    for await (const state of withHeartbeats(told(scheduler.execute(action, context.signal), context))) {
      const plain = state.response?.result;
      const result = plain && (await inlineOutputs(plain, request, { blobs, fn: action.actionDigest.fn }));
      yield toOperationMessage(result ? { ...state, response: { ...state.response, result } } : state);
    }
  });

  router.serverStream(Methods.waitExecution, async function* ({ name }, context) {
    for await (const state of withHeartbeats(told(scheduler.wait(name, context.signal), context)))
      yield toOperationMessage(state);
  });
}

export function executionRequestOf(
  fields: re.ExecuteRequest.$Properties,
  { headers, quota }: CallContext,
): ExecutionRequest {
  const request = new re.ExecuteRequest(fields);
  const { skipCacheLookup, executionPolicy } = request;
  const priority = executionPolicy?.priority ?? 0;
  return {
    ...actionIdOf(request),
    skipCacheLookup,
    priority,
    origin: originOf(headers),
    share: quota.admitAction(priority),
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
