import { abortable, orNothingAfter } from "../../base/async/abort.js";
import { Code, hasCode } from "../../base/errors.js";
import { formatDuration } from "../../base/units.js";
import { WorkerProperty } from "../../reapi/platform.js";
import { ColdReason } from "../cold-reason.js";
import type { RequestHead, WorkResponse } from "../protocols/protocol.js";
import { watchForSilence } from "./silence-watch.js";
import type { Worker } from "./worker.js";
import type { Failure, Reply, WorkerProcess } from "./worker-process.js";

export interface ExchangeTimeouts {
  /** How long a cancelled request may go on before its worker is killed. */
  readonly cancelGraceMs: number;
  /** Between SIGTERM and SIGKILL. */
  readonly terminationGraceMs: number;
  /** How long a tool whose protocol is a guess may sit idle on a request. */
  readonly silenceTimeoutMs: number;
}

export interface ExchangeRequest extends ExchangeTimeouts {
  readonly head: Omit<RequestHead, "requestId">;
  readonly inputs: Buffer;
  readonly supportsCancellation: boolean;
  readonly protocolIsGuess: boolean;
}

export type Exchanged =
  | { readonly kind: "answered"; readonly response: WorkResponse }
  | ({ readonly kind: "broken" | "silent" | "timed out" } & Failure);

/** Sends one request and waits for its end. A cancellation rejects, once the worker has let go of the request. */
export async function exchange(worker: Worker, request: ExchangeRequest, signal: AbortSignal): Promise<Exchanged> {
  const process = await worker.connect();
  const requestId = worker.nextRequestId();
  const reply = process.request({ ...request.head, requestId }, request.inputs);

  let silence: string | undefined;
  const stopWatching = request.protocolIsGuess
    ? watchForSilence(process, request.silenceTimeoutMs, () => {
        silence = silenceFault(worker, request.silenceTimeoutMs);
        process.kill(silence);
      })
    : undefined;
  try {
    return judge(worker, await abortable(reply, signal), silence);
  } catch (reason) {
    if (hasCode(reason, Code.DEADLINE_EXCEEDED)) {
      await stop(worker, process, { ...request, when: "a request timed out" });
      return { kind: "timed out", fault: `did not answer: ${reason.message}.` };
    }
    // A tool may cancel by interrupting a thread, which closes files that other requests are reading.
    const hasNeighbours = worker.spec.sharesDirectory && worker.active > 1;
    if (request.supportsCancellation && !hasNeighbours) process.cancel(requestId);
    // Killing a hot process costs more than letting it finish one request.
    const ended = await orNothingAfter(reply, request.cancelGraceMs);
    if (!ended) await stop(worker, process, { ...request, when: "a cancelled request would not end" });
    else if (!("fault" in ended)) await worker.noteAnswer();
    throw reason;
  } finally {
    stopWatching?.();
  }
}

function judge(worker: Worker, reply: Reply, silence: string | undefined): Exchanged {
  if ("fault" in reply) return { kind: reply.fault === silence ? "silent" : "broken", ...reply };
  if (!reply.wasCancelled) return { kind: "answered", response: reply };
  worker.retire(ColdReason.REPLACED, "its last worker dropped a request");
  return { kind: "broken", fault: "said that it had cancelled a request that no one had cancelled." };
}

/** A multiplex worker first finishes its other requests, and is killed when they have ended. */
async function stop(
  worker: Worker,
  process: WorkerProcess,
  { when, terminationGraceMs }: ExchangeTimeouts & { when: string },
): Promise<void> {
  worker.retire(ColdReason.REPLACED, `its last worker was stopped when ${when}`);
  if (worker.active === 1) await process.terminate(`was stopped when ${when}.`, terminationGraceMs);
}

function silenceFault(worker: Worker, timeoutMs: number): string {
  return (
    `neither answered nor worked for ${formatDuration(timeoutMs)} after a ${worker.spec.protocol.name} request. ` +
    `Set the platform property ${WorkerProperty.protocol} to the protocol that it speaks: proto or json.`
  );
}
