import type { Readable, Writable } from "node:stream";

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
}

/** A user of this machine. */
export interface Owner {
  readonly uid: number;
  readonly gid: number;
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

export interface RunningProcess {
  readonly stdin: Writable;
  readonly stdout: Readable;
  readonly stderr: Readable;
  /** Settles once the process and everything that it started are gone. */
  readonly exited: Promise<Exit>;
  /** Of the whole process tree, now. */
  usage(): Promise<Usage>;
  kill(): void;
}

export interface Sandbox {
  /** Whom commands run as, if not as Hearth's own user. Their files must belong to that user. */
  readonly owner?: Owner;
  /** A hint that the next command will be in this input root, without network. */
  expect?(root: string): void;
  /** Fails with INVALID_ARGUMENT if the command cannot be started. */
  start(spec: ProcessSpec): Promise<RunningProcess>;
}

/** For commands that set no PATH, as Buck2's do not. */
export const DEFAULT_PATH = "/usr/local/bin:/usr/bin:/bin";
