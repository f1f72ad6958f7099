import type { BuildDirectory } from "../build-dir/build-directory.js";
import { collectOutputs } from "../build-dir/collect-outputs.js";
import type { Folder } from "../build-dir/folder.js";
import { makeOutputParents } from "../build-dir/output-parents.js";
import { onAbort } from "../reapi/abort.js";
import { type Digest, toWire } from "../reapi/digest.js";
import { Code, HearthError } from "../reapi/errors.js";
import type { Job } from "../reapi/job.js";
import { type ActionResult, type ExecuteResponse, hearthV1, pack } from "../reapi/messages.js";
import { statusOf } from "../reapi/status.js";
import { secondsAndNanos } from "../reapi/time.js";
import { formatDuration } from "../reapi/units.js";
import type { Exit } from "../sandbox/sandbox.js";
import type { BlobStore } from "../storage/blob-store.js";

export interface Outcome {
  readonly exit: Exit;
  /** Set if the command did not run to its end. */
  readonly error?: HearthError;
  /** Stores stdout and stderr. */
  storeLogs(): Promise<{ stdout: Digest; stderr: Digest }>;
}

/** A job whose inputs are in place. */
export interface StagedRun {
  readonly directory: BuildDirectory;
  readonly stagingStart: number;
  /** The signal also aborts at the timeout, with DEADLINE_EXCEEDED. */
  execute(signal: AbortSignal): Promise<Outcome>;
}

export interface OutputOptions {
  readonly blobs: BlobStore;
  readonly maxOutputBytes: number;
  /** Nothing is stored: the run only warms a worker. */
  readonly discard?: boolean;
}

/** Runs a job, one-shot or on a worker, collects its outputs and times each phase. */
export async function perform(
  job: Job,
  run: StagedRun,
  options: OutputOptions,
  signal: AbortSignal,
): Promise<ExecuteResponse> {
  const { directory, stagingStart, execute } = run;
  await inRoot(directory, (root) => makeOutputParents(root, job.command));

  const executionStart = Date.now();
  const outcome = await withTimeout(job.timeoutMs, signal, execute);
  const executionEnd = Date.now();

  let error: unknown = outcome.error;
  let stored: ActionResult = {};
  if (!options.discard) {
    const { blobs, maxOutputBytes: maxBytes } = options;
    const context = { blobs, fn: job.actionDigest.fn, command: job.command, maxBytes, signal };
    const collect = (): Promise<ActionResult> =>
      inRoot(directory, (root) => collectOutputs(root, context)).catch((failure: unknown) => {
        // The logs still go back, since they often say why an output is wrong.
        error = failure;
        return {};
      });
    const [outputs, logs] = await bothSettled(error ? Promise.resolve({}) : collect(), outcome.storeLogs());
    stored = { ...outputs, stdoutDigest: toWire(logs.stdout), stderrDigest: toWire(logs.stderr) };
  }
  signal.throwIfAborted();

  const { code: exitCode, signal: fatalSignal } = outcome.exit;
  const executionMetadata = {
    inputFetchStartTimestamp: secondsAndNanos(stagingStart),
    inputFetchCompletedTimestamp: secondsAndNanos(executionStart),
    executionStartTimestamp: secondsAndNanos(executionStart),
    executionCompletedTimestamp: secondsAndNanos(executionEnd),
    virtualExecutionDuration: secondsAndNanos(executionEnd - executionStart),
    outputUploadStartTimestamp: secondsAndNanos(executionEnd),
    outputUploadCompletedTimestamp: secondsAndNanos(Date.now()),
    auxiliaryMetadata: fatalSignal ? [pack(hearthV1.Termination, { signal: fatalSignal })] : [],
  };
  return {
    result: { ...stored, exitCode, executionMetadata },
    status: error ? statusOf(error) : { code: Code.OK },
    message: fatalSignal && !error ? `The command was killed by ${fatalSignal}.` : "",
  };
}

async function inRoot<Result>(directory: BuildDirectory, use: (root: Folder) => Promise<Result>): Promise<Result> {
  const root = await directory.open();
  return use(root).finally(() => root.close());
}

/** Unlike Promise.all, it does not let the directory be reused while one half still works in it. */
async function bothSettled<Left, Right>(left: Promise<Left>, right: Promise<Right>): Promise<[Left, Right]> {
  await Promise.allSettled([left, right]);
  return [await left, await right];
}

async function withTimeout<Result>(
  timeoutMs: number,
  signal: AbortSignal,
  run: (signal: AbortSignal) => Promise<Result>,
): Promise<Result> {
  signal.throwIfAborted();
  const limited = new AbortController();
  const timer = setTimeout(() => {
    limited.abort(new HearthError(Code.DEADLINE_EXCEEDED, `the action timed out after ${formatDuration(timeoutMs)}`));
  }, timeoutMs);
  const forget = onAbort(signal, () => limited.abort(signal.reason));
  try {
    return await run(limited.signal);
  } finally {
    clearTimeout(timer);
    forget();
  }
}
