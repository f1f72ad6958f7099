import type { Readable, Writable } from "node:stream";
import type { Owner } from "../base/os/owner.js";
import type { Checkpoint, CheckpointRequest, SavedProcess } from "./checkpoint/checkpoint.js";

export interface ProcessSpec {
  readonly argv: readonly [string, ...string[]];
  /** All of it: nothing of Hearth's own environment is passed on. */
  readonly environment: ReadonlyMap<string, string>;
  /** The folder on this machine that is the input root. */
  readonly root: string;
  /** From the root. */
  readonly workingDirectory: string;
  /** Whether the command asked to reach other machines. */
  readonly network: boolean;
  /** The container image to run in, by digest, in place of this machine's system folders. */
  readonly image?: string | undefined;
  /** Whether a checkpoint of it may be asked for. In an image, that costs it the right to make sandboxes of its own. */
  readonly mayBeSaved?: boolean;
}

export interface Usage {
  readonly cpuMs: number;
  readonly memoryBytes: number;
}

export interface Exit {
  /** 128 plus the signal's number, if a signal ended the process. */
  readonly code: number;
  readonly signal?: string;
  /** The CPU time of all the processes, and the most memory that one of them held. */
  readonly usage?: Usage;
  /** The limit that ended the command, as its config key. */
  readonly limit?: string;
}

/** Of a process tree that is still running. */
export interface Measurement extends Usage {
  /** The directories that its processes are in or have open, as paths from the input root. */
  readonly openDirectories: readonly string[];
}

/** Whether a process tree waits for its stdin and, if not, whether it is at work. */
export type Activity = "reading" | "busy" | "idle";

export interface RunningProcess {
  /** Settles once the process and everything that it started are gone. */
  readonly exited: Promise<Exit>;
  /** Sends SIGTERM to the command's process group. */
  terminate(): void;
  /** Sends SIGKILL to everything. */
  kill(): void;
}

/** Its stdin is empty, and it writes to files: a program that exits with a full pipe may drop the rest. */
export interface OneShotProcess extends RunningProcess {
  /** Descriptors of unlinked files, which the caller closes. */
  readonly stdout: number;
  readonly stderr: number;
}

export interface PipedProcess extends RunningProcess {
  readonly stdin: Writable;
  readonly stdout: Readable;
  readonly stderr: Readable;
  /** How much of what was written to stdin waits in the pipe. */
  unreadBytes(): number;
  activity(): Promise<Activity>;
  measure(): Promise<Measurement>;
  /** Saves the process, which must be idle, and lets it run on. It needs CRIU, root and namespaces. */
  checkpoint?(request: CheckpointRequest): Promise<Checkpoint>;
  /** Gives it the limits of this many commands, unless it has more already. */
  raiseLimits?(commands: number): Promise<void>;
}

/** Both ways of starting fail with INVALID_ARGUMENT if the command cannot be started. */
export interface Sandbox {
  /** Whom commands run as, if not as Hearth's own user. Their files must belong to that user. */
  readonly owner?: Owner;
  /** A hint that the next one-shot command will be in this input root, without network. */
  expect?(root: string, image?: string): void;
  /** Ends the sandboxes that were prepared on such hints. Says whether there were any. */
  releaseIdle?(): Promise<boolean>;
  startOneShot(spec: ProcessSpec): Promise<OneShotProcess>;
  startPiped(spec: ProcessSpec): Promise<PipedProcess>;
  /** Brings a saved process back in a new sandbox. Its exit code cannot be known. */
  restore?(root: string, from: SavedProcess, image?: string): Promise<PipedProcess>;
}

/** For commands that set no PATH, as Buck2's do not. */
export const DEFAULT_PATH = "/usr/local/bin:/usr/bin:/bin";
/** Bazel gives every local action a TMPDIR, and no remote one. */
export const DEFAULT_ENVIRONMENT: ReadonlyMap<string, string> = new Map([
  ["PATH", DEFAULT_PATH],
  ["TMPDIR", "/tmp"],
]);
