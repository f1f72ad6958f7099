import { succeededWithoutOutputs } from "../reapi/action-result.js";
import { Code, failedPrecondition, HearthError } from "../reapi/errors.js";
import type { ExecuteResponse, hearthV1 } from "../reapi/messages.js";
import { WorkerProperty } from "../reapi/platform.js";
import { statusOf } from "../reapi/status.js";
import { KiB } from "../reapi/units.js";
import { storeBytes } from "../storage/blob-store.js";
import { ColdReason } from "../workers/cold-reason.js";
import { type Exchanged, exchange, type Patience } from "../workers/exchange.js";
import type { InputLists } from "../workers/input-list.js";
import { recycleIfSpent } from "../workers/pool/recycling.js";
import type { Demand, Lease, WorkerPools } from "../workers/pool/worker-pools.js";
import type { Worker } from "../workers/worker.js";
import type { Workspace } from "../workers/worker-home.js";
import type { Failure } from "../workers/worker-process.js";
import { addWorkerUse } from "./metadata.js";
import { type Outcome, type OutputOptions, perform } from "./perform.js";

const LOG_BYTES_IN_ERROR = 2 * KiB;

export interface WorkerRunnerOptions extends OutputOptions, Patience {
  readonly pools: WorkerPools;
  readonly inputLists: InputLists;
}

export interface Attempt extends Demand {
  readonly protocolIsGuess: boolean;
}

export interface AttemptResult {
  readonly response: ExecuteResponse;
  readonly ending: Exchanged["kind"];
  /** What went wrong with the worker, with the end of its log. */
  readonly failure: string | undefined;
  readonly warm: boolean;
  /** How many requests the key had under way, this one included. */
  readonly concurrency: number;
}

interface Seat extends Lease {
  readonly workspace: Workspace;
  readonly inputs: Buffer;
}

/** Runs one job on a worker, in one protocol. */
export class WorkerRunner {
  constructor(private readonly options: WorkerRunnerOptions) {}

  async attempt(attempt: Attempt, signal: AbortSignal): Promise<AttemptResult> {
    const stagingStart = Date.now();
    const seat = await this.takeSeat(attempt, signal);
    try {
      return await this.runSeated(attempt, { ...seat, stagingStart }, signal);
    } finally {
      seat.workspace.release();
      await seat.release();
    }
  }

  private async takeSeat(attempt: Attempt, signal: AbortSignal): Promise<Seat> {
    const { job } = attempt.plan;
    const listing = { protocol: attempt.protocol, workingDirectory: job.command.workingDirectory };
    const inputs = await this.options.inputLists.encode(job.inputRoot, listing);
    for (;;) {
      const lease = await this.options.pools.acquire(attempt, signal);
      const workspace = await lease.worker.stage(job, signal).catch(async (cause: unknown) => {
        const error = HearthError.from(cause);
        if (error.code === Code.INTERNAL) lease.worker.retire(ColdReason.REPLACED, "its last worker's directory broke");
        await lease.release();
        throw error;
      });
      if (workspace.toolIsDamaged) lease.worker.retire(ColdReason.REPLACED, "its last worker changed its own files");
      if (lease.worker.isUsable) return { ...lease, workspace, inputs };
      workspace.release();
      await lease.release();
    }
  }

  private async runSeated(
    attempt: Attempt,
    seat: Seat & { stagingStart: number },
    signal: AbortSignal,
  ): Promise<AttemptResult> {
    const { plan, isReplay } = attempt;
    const use = describeUse(seat);
    const warm = use.warm === true;
    const concurrency = [...seat.pool.workers].reduce((sum, worker) => sum + worker.active, 0);
    let ending = "broken" as Exchanged["kind"];
    let failure: string | undefined;

    const execute = async (limited: AbortSignal): Promise<Outcome> => {
      const start = performance.now();
      const exchanged = await this.send(attempt, seat, limited);
      ending = exchanged.kind;
      const outcome = this.outcomeOf(exchanged, attempt, seat);
      if (exchanged.kind !== "answered") {
        failure = describeFailure(exchanged, attempt, seat.worker);
        return outcome;
      }
      const durationMs = performance.now() - start;
      use.timeSavedMs = warm ? seat.pool.timeSavedBy(durationMs) : 0;
      seat.pool.recordRequest({ durationMs, warm, isReplay });
      return { ...outcome, usage: seat.worker.noteAnswer() };
    };
    // A tool may remember that it could not read a file, as a JVM does of a class.
    const onDirectoryFault = (): void => seat.worker.retire(ColdReason.REPLACED, "its last worker was denied a file");
    const staged = { directory: seat.workspace.directory, stagingStart: seat.stagingStart, execute, onDirectoryFault };
    const response = await perform(plan.job, staged, { ...this.options, discard: isReplay }, signal);
    if (ending === "answered") recycleIfSpent(seat.worker, plan.settings.maxRequests);
    return { response: addWorkerUse(checkSandboxWasUsed(response, attempt), use), ending, failure, warm, concurrency };
  }

  private send({ plan, protocolIsGuess }: Attempt, seat: Seat, signal: AbortSignal): Promise<Exchanged> {
    const { cancelGraceMs, silenceTimeoutMs, terminationGraceMs } = this.options;
    const { verbosity, cancellation: supportsCancellation = false } = plan.settings;
    const head = { arguments: plan.requestArguments, verbosity, sandboxDir: seat.workspace.sandboxDir };
    const request = {
      head,
      inputs: seat.inputs,
      supportsCancellation,
      protocolIsGuess,
      cancelGraceMs,
      silenceTimeoutMs,
      terminationGraceMs,
    };
    return exchange(seat.worker, request, signal);
  }

  private outcomeOf(exchanged: Exchanged, attempt: Attempt, { worker, workspace }: Seat): Outcome {
    const { plan } = attempt;
    const { blobs } = this.options;
    const { fn } = plan.job.actionDigest;
    const storeAsStderr =
      (text: string): Outcome["storeLogs"] =>
      async () => ({
        stdout: await storeBytes(blobs, fn, new Uint8Array()),
        stderr: await storeBytes(blobs, fn, Buffer.from(text)),
      });
    if (exchanged.kind === "answered") {
      const { exitCode, output } = exchanged.response;
      // Diagnostics must name files as the user knows them, not by the directory that this request happened to get.
      const diagnostics = workspace.sandboxDir ? output.replaceAll(`${workspace.sandboxDir}/`, "") : output;
      return { exit: { code: exitCode }, storeLogs: storeAsStderr(diagnostics) };
    }
    // A retry would fail in the same way, so it is the action that has failed, and not Hearth.
    if (exchanged.exitCode !== undefined) {
      const text = `${worker.log.text().trimEnd()}\nworker ${plan.label} ${exchanged.fault}\n`.trimStart();
      return { exit: { code: exchanged.exitCode }, storeLogs: storeAsStderr(text) };
    }
    const error = new HearthError(CODE_OF_ENDING[exchanged.kind], describeFailure(exchanged, attempt, worker));
    return { exit: { code: 1 }, error, storeLogs: storeAsStderr(worker.log.text()) };
  }
}

/** Bazel retries INTERNAL, which suits the crash of a used process but not a wrong protocol. */
const CODE_OF_ENDING = {
  broken: Code.INTERNAL,
  silent: Code.FAILED_PRECONDITION,
  "timed out": Code.DEADLINE_EXCEEDED,
} as const;

function describeFailure({ fault }: Failure, { plan }: Attempt, worker: Worker): string {
  const tail = worker.log.text(LOG_BYTES_IN_ERROR).trim();
  return `worker ${plan.label} ${fault} ${tail ? `Its log ends:\n${tail}` : "Its log is empty."}`;
}

function describeUse({ worker }: Seat): hearthV1.WorkerUse.$Properties {
  const { id, key, protocol, coldness } = worker.birth;
  const warm = worker.answered > 0;
  return {
    warm,
    coldReason: warm ? ColdReason.NONE : coldness.reason,
    explanation: warm ? "" : coldness.explanation,
    key: key.id,
    workerId: id,
    earlierRequests: worker.answered,
    protocol: protocol.name,
    multiplexed: key.multiplex,
  };
}

/** A tool that ignores `sandbox_dir` reports success and leaves its outputs elsewhere. That must not be cached. */
function checkSandboxWasUsed(response: ExecuteResponse, { plan, isReplay }: Attempt): ExecuteResponse {
  if (!plan.key.multiplex || isReplay || !succeededWithoutOutputs(response, plan.job.command)) return response;
  const error = failedPrecondition(
    `worker ${plan.label} succeeded but wrote no output in its sandbox_dir. If the tool ignores sandbox_dir, ` +
      `set the platform property ${WorkerProperty.multiplex} to 0.`,
  );
  return { ...response, status: statusOf(error) };
}
