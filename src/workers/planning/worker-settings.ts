import type { ProtocolName } from "../protocols/protocol.js";

/** How to run one kind of tool. */
export interface WorkerSettings {
  /** Found out by trying, if no one says. */
  readonly protocol?: ProtocolName;
  /** The tool takes several requests at once, and honours `sandbox_dir`. */
  readonly multiplex?: boolean;
  /** The tool takes several requests at once, all in its working directory. */
  readonly sharedDirectory?: boolean;
  readonly cancellation?: boolean;
  readonly extraFlags?: readonly string[];
  readonly verbosity?: number;
  readonly maxInstances?: number;
  /** Added to the priority of the tool's actions; lower runs sooner. */
  readonly priority?: number;
  readonly maxRequests?: number;
  readonly quitAfterBuild?: boolean;
  readonly snapshots?: boolean;
  readonly never?: boolean;
}

/** Applies to the actions that meet each condition that it has. */
export interface WorkerProfile extends WorkerSettings {
  readonly mnemonic?: string;
  /** Text that one of the command's arguments holds. */
  readonly command?: string;
  /** The end of the argument after `-jar`. Another tool may have the same jar on its class path. */
  readonly mainJar?: string;
}
