import type { Job } from "../../jobs/job.js";
import type { Platform } from "../../reapi/platform.js";
import type { ProtocolName } from "../protocols/protocol.js";
import { BUCK_SCRATCH_VARIABLE } from "./dialect.js";
import { hashOf, type Tool } from "./tool-inputs.js";
import { WORKER_SCRATCH_FOLDER } from "./worker-environment.js";
import type { WorkerSettings } from "./worker-settings.js";

/** All that must be equal for two actions to share a worker. The client's own key is one platform property. */
export interface WorkerKey {
  readonly id: string;
  readonly instanceName: string;
  readonly platform: Platform;
  /** Starts the process. */
  readonly argv: readonly [string, ...string[]];
  readonly environment: ReadonlyMap<string, string>;
  readonly workingDirectory: string;
  /** From the input root. It is there and empty at each request. */
  readonly scratchFolder: string | undefined;
  readonly declaredProtocol: ProtocolName | undefined;
  readonly multiplex: boolean;
  /** Set if the worker must not outlive one build. */
  readonly invocationId: string | undefined;
  readonly tool: Tool;
}

export interface KeySources {
  /** The arguments that are not flag files, without the executable. */
  readonly startup: readonly string[];
  readonly tool: Tool;
  readonly settings: WorkerSettings;
  readonly environment: ReadonlyMap<string, string>;
}

export function workerKeyOf(job: Job, sources: KeySources): WorkerKey {
  const { startup, tool, settings, environment } = sources;
  const parts = {
    instanceName: job.instanceName,
    platform: job.platform,
    argv: [job.command.argv[0], ...startup, "--persistent_worker", ...(settings.extraFlags ?? [])] as const,
    workingDirectory: job.command.workingDirectory,
    declaredProtocol: settings.protocol,
    multiplex: settings.multiplex ?? false,
    invocationId: settings.quitAfterBuild ? job.origin.invocationId : undefined,
  };
  // The digest function is in it because tools key their caches on the digests that they are sent.
  const id = hashOf([parts, [...environment], tool.fingerprint, job.actionDigest.fn.name]);
  const scratchFolder = environment.has(BUCK_SCRATCH_VARIABLE) ? WORKER_SCRATCH_FOLDER : undefined;
  return { id, ...parts, environment, scratchFolder, tool };
}

/** Enough of a key's id to tell pools apart in messages and commands. */
export function shortKey(id: string): string {
  return id.slice(0, 12);
}
