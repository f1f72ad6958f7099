import type { BuildDirectory } from "../build-dir/build-directory.js";
import { abortable, onAbort } from "../reapi/abort.js";
import { HearthError, overLimit } from "../reapi/errors.js";
import type { Job, LazyClient, Observed } from "../reapi/job.js";
import type { ExecuteResponse } from "../reapi/messages.js";
import { asksForNetwork } from "../reapi/platform.js";
import type { RunningProcess, Sandbox } from "../sandbox/sandbox.js";
import type { ActionRunner } from "./action-runner.js";
import { CapturedLog, type LogOptions } from "./captured-log.js";
import type { DirectoryShelf } from "./directory-shelf.js";
import { type Outcome, type OutputOptions, perform } from "./perform.js";

/** The pipes close with the last process of the tree, unless one has passed them to a process outside it. */
const LOG_DRAIN_MS = 5000;

export interface OneShotOptions extends OutputOptions, LogOptions {
  readonly sandbox: Sandbox;
  readonly shelf: DirectoryShelf;
}

export interface Observer {
  /** Nothing may be missed, so the action cannot have a directory that the kernel remembers anything of. */
  readonly isExact: boolean;
  onObserved(observed: Observed): void;
}

interface Logs {
  readonly stdout: CapturedLog;
  readonly stderr: CapturedLog;
}

/** Runs each action as a process of its own. */
export class OneShotRunner implements ActionRunner {
  constructor(private readonly options: OneShotOptions) {}

  async run(job: Job, signal: AbortSignal, observer?: Observer): Promise<ExecuteResponse> {
    const [{ options }, { client }] = [this, job];
    const logs = {
      stdout: new CapturedLog("stdout", options, client),
      stderr: new CapturedLog("stderr", options, client),
    };
    // A process that waits for a read cannot be killed, so reads must end when the action does.
    const reads = new AbortController();
    const endReadsOn = (end: AbortSignal): (() => void) => onAbort(end, () => reads.abort(end.reason));
    const supply: LazyClient["supply"] | undefined =
      client && ((digest) => abortable(client.supply(digest), reads.signal));

    const runIn = async (directory: BuildDirectory): Promise<ExecuteResponse> => {
      const stagingStart = Date.now();
      options.sandbox.expect?.(directory.path);
      await directory.stage(job.inputRoot, signal, { observe: observer !== undefined, supply });
      const execute = (limited: AbortSignal): Promise<Outcome> => {
        if (client) endReadsOn(limited);
        return this.execute({ job, directory, logs, isKept }, limited);
      };
      return perform(job, { directory, stagingStart, execute, onObserved: observer?.onObserved }, options, signal);
    };
    const [isKept, forget] = [!observer?.isExact && !client, endReadsOn(signal)];
    try {
      return await (isKept
        ? options.shelf.borrow(`${job.origin.mnemonic} ${job.command.argv[0]}`, runIn)
        : options.shelf.borrowNew(runIn));
    } finally {
      forget();
      await Promise.all([logs.stdout.dispose(), logs.stderr.dispose()]);
    }
  }

  private async execute(
    run: { job: Job; directory: BuildDirectory; logs: Logs; isKept: boolean },
    signal: AbortSignal,
  ): Promise<Outcome> {
    const { job, directory, logs } = run;
    const { argv, environment, workingDirectory } = job.command;
    const { sandbox, blobs } = this.options;
    const process = await sandbox.start({
      argv,
      environment,
      workingDirectory,
      root: directory.path,
      network: asksForNetwork(job.platform),
    });
    // The next action of this kind will most likely get this directory.
    if (run.isKept) sandbox.expect?.(directory.path);
    const ending = await supervise(process, logs, signal);
    const storeLogs: Outcome["storeLogs"] = async () => ({
      stdout: await logs.stdout.store(blobs, job.actionDigest.fn),
      stderr: await logs.stderr.store(blobs, job.actionDigest.fn),
    });
    return { ...ending, storeLogs };
  }
}

async function supervise(
  process: RunningProcess,
  logs: Logs,
  signal: AbortSignal,
): Promise<Omit<Outcome, "storeLogs">> {
  let error: HearthError | undefined;
  const stop = (cause: unknown): void => {
    error ??= HearthError.from(cause);
    process.kill();
  };
  process.stdin.destroy();
  const captured = Promise.all([
    logs.stdout.capture(process.stdout).catch(stop),
    logs.stderr.capture(process.stderr).catch(stop),
  ]);
  const forget = onAbort(signal, () => stop(signal.reason));

  const exit = await process.exited.finally(async () => {
    forget();
    const cutOff = setTimeout(() => {
      process.stdout.destroy();
      process.stderr.destroy();
    }, LOG_DRAIN_MS);
    await captured;
    clearTimeout(cutOff);
  });
  return { exit, error: error ?? (exit.limit ? overLimit(exit.limit) : undefined) };
}
