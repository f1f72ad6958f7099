import type { Readable, Writable } from "node:stream";

export interface ProcessSpec {
  readonly argv: readonly [string, ...string[]];
  /** All of it: nothing of Hearth's own environment is passed on. */
  readonly environment: ReadonlyMap<string, string>;
  /** The folder on this machine that is the input root. */
  readonly root: string;
  /** From the root. */
  readonly workingDirectory: string;
}

export interface Usage {
  readonly cpuMs: number;
  readonly memoryBytes: number;
}

export interface Exit {
  /** 128 plus the signal's number, if a signal ended the process. */
  readonly code: number;
  readonly signal?: string;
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
  /** Fails with INVALID_ARGUMENT if the command cannot be started. */
  start(spec: ProcessSpec): Promise<RunningProcess>;
}

/** For commands that set no PATH, as Buck2's do not. */
export const DEFAULT_PATH = "/usr/local/bin:/usr/bin:/bin";
