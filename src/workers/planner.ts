import { basename } from "node:path";
import type { DirectorySource } from "../reapi/directory.js";
import type { Job } from "../reapi/job.js";
import { propertyValue, WorkerProperty } from "../reapi/platform.js";
import { resolveInput } from "../reapi/resolve-input.js";
import { childPath } from "../reapi/resolve-path.js";
import { type BlobStore, readInput } from "../storage/blob-store.js";
import { asksForWorker, isFromBuck2 } from "./dialect.js";
import { expandFlagFiles, splitArguments } from "./flag-files.js";
import { settingsFor } from "./profiles.js";
import { ToolInputs } from "./tool-inputs.js";
import { type WorkerKey, workerKeyOf } from "./worker-key.js";
import type { WorkerProfile, WorkerSettings } from "./worker-settings.js";

/** How to run a job on a worker. */
export interface WorkerPlan {
  readonly job: Job;
  readonly key: WorkerKey;
  /** Names the worker in messages: its mnemonic, or else its executable. */
  readonly label: string;
  readonly settings: WorkerSettings;
  readonly requestArguments: readonly string[];
  /** The command line also works as it stands. Buck2's need not. */
  readonly allowsOneShot: boolean;
}

export interface PlannerOptions {
  readonly blobs: BlobStore;
  readonly directories: DirectorySource;
  readonly profiles: readonly WorkerProfile[];
  readonly perActionVariables: readonly string[];
}

export class WorkerPlanner {
  private readonly toolInputs: ToolInputs;

  constructor(private readonly options: PlannerOptions) {
    this.toolInputs = new ToolInputs(options.directories);
  }

  /** Gives the plan, or the reason why the job runs one-shot. */
  async plan(job: Job): Promise<WorkerPlan | { readonly oneShot: string }> {
    if (!asksForWorker(job.platform)) return { oneShot: "the action does not ask for a worker" };
    const settings = settingsFor(job, this.options.profiles);
    if (settings.never) return { oneShot: "its profile says never to use a worker" };
    const [executable, ...args] = job.command.argv;
    const { startup, flagFiles } = splitArguments(args);
    if (flagFiles.length === 0) return { oneShot: "the command has no flag file, so there is no request to send" };

    const requestArguments = await expandFlagFiles(flagFiles, (path) => this.readInputFile(job, path));
    const tool = await this.toolInputs.toolOf(job, startup);
    const hasKeyButNoMarks = Boolean(propertyValue(job.platform, WorkerProperty.clientKey)) && !tool.marked;
    const { perActionVariables } = this.options;
    return {
      job,
      key: workerKeyOf(job, { startup, tool, settings, perActionVariables }),
      label: (job.origin.mnemonic || basename(executable)).slice(0, 100),
      settings,
      requestArguments,
      allowsOneShot: !isFromBuck2(job) && !hasKeyButNoMarks,
    };
  }

  /** What the job's profile adds to its priority. */
  priorityOf(job: Job): number {
    return asksForWorker(job.platform) ? (settingsFor(job, this.options.profiles).priority ?? 0) : 0;
  }

  private async readInputFile(job: Job, path: string): Promise<Buffer | undefined> {
    const { directories, blobs } = this.options;
    const found = await resolveInput(directories, job.inputRoot, childPath(job.command.workingDirectory, path));
    return found?.node.kind === "file" ? readInput(blobs, found.node.digest) : undefined;
  }
}
