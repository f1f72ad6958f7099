import { Code, failedPrecondition, HearthError, hasCode, invalidArgument } from "../../base/errors.js";
import { KiB } from "../../base/units.js";
import { type Outcome, type OutputOptions, runStaged } from "../../build-dir/run-staged.js";
import { addWorkerUse } from "../../jobs/annotate-response.js";
import type { LiveLogs } from "../../jobs/live-logs.js";
import { succeededWithoutOutputs } from "../../reapi/action-result.js";
import { WorkerProperty } from "../../reapi/platform.js";
import { statusOf } from "../../reapi/status.js";
import type { ExecuteResponse, hearthV1 } from "../../reapi/wire/messages.js";
import { storeBytes } from "../../storage/blobs/blob-store.js";
import { ColdReason } from "../cold-reason.js";
import type { RequestDirectory } from "../home/worker-home.js";
import { startUpAdvice } from "../planning/dialect.js";
import type { WorkerPlan } from "../planning/planner.js";
import { recycleIfSpent } from "../pool/recycling.js";
import type { Lease, WorkerPools, WorkerRequest } from "../pool/worker-pools.js";
import { type Exchanged, type ExchangeTimeouts, exchange } from "../process/exchange.js";
import type { Worker } from "../process/worker.js";
import type { Failure } from "../process/worker-process.js";
import type { InputLists } from "../protocols/input-list.js";
import type { SnapshotSource } from "../snapshots/snapshot-source.js";

const LOG_BYTES_IN_ERROR = 2 * KiB;

export interface WorkerRunnerOptions extends OutputOptions, ExchangeTimeouts {
  readonly pools: WorkerPools;
  readonly inputLists: InputLists;
  readonly liveLogs: LiveLogs;
  readonly snapshots: SnapshotSource | undefined;
}

export interface Attempt extends WorkerRequest {
  readonly protocolIsGuess: boolean;
  /** A restored worker has failed it already. */
  readonly isRetry?: boolean;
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

/** For a replay on a restored worker, which is as hot as replays would make it. */
export const NOT_NEEDED: AttemptResult = {
  response: {},
  ending: "answered",
  failure: undefined,
  warm: true,
  concurrency: 0,
};

interface StagedLease extends Lease {
  readonly requestDir: RequestDirectory;
  readonly inputs: Buffer;
}

/** Runs one job on a worker, in one protocol. */
export class WorkerRunner {
  constructor(private readonly options: WorkerRunnerOptions) {}

  async attempt(attempt: Attempt, signal: AbortSignal): Promise<AttemptResult> {
    const stagingStart = Date.now();
    const staged = await this.acquireAndStage(attempt, signal);
    let retry: Attempt = { ...attempt, alone: true };
    try {
      if (attempt.isReplay && staged.worker.isRestored) return NOT_NEEDED;
      const result = await this.runOnWorker(attempt, { ...staged, stagingStart }, signal);
      if (attempt.isReplay) return result;
      if (result.ending === "broken" && staged.worker.isRestored && staged.worker.answered === 0 && !attempt.isRetry) {
        await this.discardSnapshot(staged, result);
        retry = { ...attempt, isRetry: true };
      } else if (!(await mayBeSpoilt(result, staged))) {
        return result;
      }
    } finally {
      staged.requestDir.release();
      await staged.release();
    }
    return this.attempt(retry, signal);
  }

  /** The restore seemed to work, but the process did not. */
  private async discardSnapshot({ worker }: Lease, { failure }: AttemptResult): Promise<void> {
    const explanation = `its snapshot could not be restored: ${failure?.split("\n")[0]}`;
    worker.retirement = { reason: ColdReason.RESTORE_FAILED, explanation };
    await this.options.snapshots?.discard(worker.spec.key);
  }

  private async acquireAndStage(attempt: Attempt, signal: AbortSignal): Promise<StagedLease> {
    const { job } = attempt.plan;
    const listing = { protocol: attempt.protocol, workingDirectory: job.command.workingDirectory };
    const inputs = await this.options.inputLists.encode(job.inputRoot, listing);
    for (let { alone = false } = attempt; ; ) {
      const lease = await this.options.pools.acquire({ ...attempt, alone }, signal);
      const requestDir = await lease.worker.stage(job, signal).catch(async (cause: unknown) => {
        const error = HearthError.from(cause);
        if (error.code === Code.INTERNAL) lease.worker.retire(ColdReason.REPLACED, "its last worker's directory broke");
        await lease.release();
        if (error.code !== Code.INTERNAL || !hadNeighbours(lease)) throw error;
        alone = true;
      });
      if (!requestDir) continue;
      if (requestDir.toolIsDamaged) lease.worker.retire(ColdReason.REPLACED, "its last worker changed its own files");
      if (lease.worker.isUsable) return { ...lease, requestDir, inputs };
      requestDir.release();
      await lease.release();
    }
  }

  private async runOnWorker(
    attempt: Attempt,
    staged: StagedLease & { stagingStart: number },
    signal: AbortSignal,
  ): Promise<AttemptResult> {
    const { plan, isReplay } = attempt;
    const use = describeUse(staged);
    const warm = use.warm === true;
    const concurrency = [...staged.pool.workers].reduce((sum, worker) => sum + worker.active, 0);
    let ending = "broken" as Exchanged["kind"];
    let failure: string | undefined;

    const execute = async (limited: AbortSignal): Promise<Outcome> => {
      const start = performance.now();
      const logs = { stderr: staged.worker.log.follow() };
      const exchanged = await this.options.liveLogs.during(plan.job, logs, this.send(attempt, staged, limited));
      ending = exchanged.kind;
      const outcome = this.outcomeOf(exchanged, attempt, staged);
      if (exchanged.kind !== "answered") {
        failure = describeFailure(exchanged, attempt, staged.worker);
        return outcome;
      }
      const durationMs = performance.now() - start;
      use.timeSavedMs = warm ? staged.pool.timeSavedBy(durationMs) : 0;
      staged.pool.recordRequest({ durationMs, warm, restored: use.restored === true, isReplay });
      return { ...outcome, usage: staged.worker.noteAnswer() };
    };
    // A tool may remember that it could not read a file, as a JVM does of a class.
    const onDirectoryFault = (): void => staged.worker.retire(ColdReason.REPLACED, "its last worker was denied a file");
    const run = {
      directory: staged.requestDir.directory,
      stagingStart: staged.stagingStart,
      execute,
      onDirectoryFault,
    };
    const response = await runStaged(plan.job, run, { ...this.options, discard: isReplay }, signal);
    if (ending === "answered") recycleIfSpent(staged.worker, plan.settings.maxRequests);
    return { response: addWorkerUse(checkSandboxWasUsed(response, attempt), use), ending, failure, warm, concurrency };
  }

  private send({ plan, protocolIsGuess }: Attempt, staged: StagedLease, signal: AbortSignal): Promise<Exchanged> {
    const { cancelGraceMs, silenceTimeoutMs, terminationGraceMs } = this.options;
    const { verbosity, cancellation: supportsCancellation = false } = plan.settings;
    const head = { arguments: plan.requestArguments, verbosity, sandboxDir: staged.requestDir.sandboxDir };
    const request = {
      head,
      inputs: staged.inputs,
      supportsCancellation,
      protocolIsGuess,
      cancelGraceMs,
      silenceTimeoutMs,
      terminationGraceMs,
    };
    const { worker } = staged;
    return exchange(worker, request, signal).catch((error: unknown) => {
      if (worker.hasStarted || !hasCode(error, Code.INVALID_ARGUMENT)) throw error;
      throw invalidArgument(error.message + startUpAdvice(plan.job));
    });
  }

  private outcomeOf(exchanged: Exchanged, attempt: Attempt, { worker, requestDir }: StagedLease): Outcome {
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
      const diagnostics = requestDir.sandboxDir ? output.replaceAll(`${requestDir.sandboxDir}/`, "") : output;
      return { exit: { code: exitCode }, storeLogs: storeAsStderr(diagnostics) };
    }
    // A retry would fail in the same way, so it is the action that has failed, and not Hearth.
    if (exchanged.exitCode !== undefined) {
      const text =
        `${worker.log.text().trimEnd()}\nworker ${plan.label} ${exchanged.fault}${adviceFor(plan, worker)}\n`.trimStart();
      return { exit: { code: exchanged.exitCode }, storeLogs: storeAsStderr(text) };
    }
    const error = new HearthError(CODE_OF_ENDING[exchanged.kind], describeFailure(exchanged, attempt, worker));
    return { exit: { code: 1 }, error, storeLogs: storeAsStderr(worker.log.text()) };
  }
}

function hadNeighbours({ worker, claim }: Lease): boolean {
  return worker.spec.sharesDirectory && claim.hadNeighbours;
}

/** Whether another request in the same directory may have ended the process, or changed this one's inputs. */
async function mayBeSpoilt({ ending }: AttemptResult, staged: StagedLease): Promise<boolean> {
  if (!hadNeighbours(staged) || ending === "timed out") return false;
  return ending !== "answered" || (await staged.requestDir.wasDisturbed?.()) === true;
}

/** Bazel retries INTERNAL, which suits the crash of a used process but not a wrong protocol. */
const CODE_OF_ENDING = {
  broken: Code.INTERNAL,
  silent: Code.FAILED_PRECONDITION,
  "timed out": Code.DEADLINE_EXCEEDED,
} as const;

function describeFailure({ fault }: Failure, { plan }: Attempt, worker: Worker): string {
  const tail = worker.log.text(LOG_BYTES_IN_ERROR).trim();
  return `worker ${plan.label} ${fault} ${tail ? `Its log ends:\n${tail}` : "Its log is empty."}${adviceFor(plan, worker)}`;
}

function adviceFor({ job }: WorkerPlan, worker: Worker): string {
  return worker.experience === 0 ? startUpAdvice(job) : "";
}

function describeUse({ worker }: StagedLease): hearthV1.WorkerUse.$Properties {
  const [{ id, key, protocol }, { coldCause }] = [worker.spec, worker];
  const warm = worker.experience > 0;
  return {
    warm,
    restored: worker.isRestored && worker.answered === 0,
    coldReason: warm ? ColdReason.NONE : coldCause.reason,
    explanation: warm ? "" : coldCause.explanation,
    key: key.id,
    workerId: id,
    earlierRequests: worker.experience,
    protocol: protocol.name,
    multiplexed: worker.takesManyRequests,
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
