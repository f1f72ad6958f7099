import type { Command } from "./command.js";
import type { Digest } from "./digest.js";
import type { ExecuteResponse, hearthV1 } from "./messages.js";
import type { Platform } from "./platform.js";

/** Names an action and its entry in the action cache. */
export interface ActionId {
  readonly instanceName: string;
  readonly actionDigest: Digest;
}

/** What the client's RequestMetadata says of an action. Buck2 sends no mnemonic. */
export interface Origin {
  readonly mnemonic: string;
  readonly invocationId: string;
  readonly target?: string;
}

/** The paths of an input root that an action has learnt something of. See hearth.v1.ObservedInputs. */
export interface Observed {
  readonly lookups: readonly string[];
  readonly listings: readonly string[];
  readonly contents: readonly string[];
}

/** A client that uploads inputs only when they are read, and follows the console. */
export interface LazyClient {
  /** Settles when the blob has been uploaded. */
  supply(digest: Digest): Promise<void>;
  print(output: hearthV1.ConsoleOutput.$Properties): void;
}

/** What the scheduler hands to an executor. */
export interface Assignment extends ActionId {
  readonly timeoutMs: number;
  readonly origin: Origin;
  readonly queuedAtMs: number;
  /** The scheduler's name for the action's worker key, under which the executor reports the pool. */
  readonly affinity?: string | undefined;
  readonly client?: LazyClient | undefined;
}

/** An assignment with its Action and Command read and checked. */
export interface Job extends Assignment {
  readonly command: Command;
  readonly commandDigest: Digest;
  readonly inputRoot: Digest;
  readonly platform: Platform;
  readonly doNotCache: boolean;
}

/** One of an executor's pools. */
export interface WarmKey {
  readonly affinity: string;
  /** How many requests it can take at once without a new process. */
  readonly capacity: number;
  /** How much longer a cold request takes than a warm one. */
  readonly warmUpMs: number;
  readonly requestMs: number;
}

/** What decides which actions an executor can get. */
export interface ExecutorProfile {
  readonly name: string;
  readonly slots: number;
  readonly platform: Platform;
  /** The cost of a slot, relative to those of other executors. */
  readonly sizeClass: number;
  /** Patterns of the instance names that it may serve. */
  readonly instances: readonly string[];
}

/** An executor, as the scheduler sees it. The two share nothing else. */
export interface ExecutorLink extends ExecutorProfile {
  /** How many of its slots cannot be used now. */
  slotsOutOfService(): number;
  /** Settles only when the slot is free again, also after the signal has aborted. */
  run(assignment: Assignment, signal: AbortSignal): Promise<ExecuteResponse>;
  warmKeys(): readonly WarmKey[];
  prewarm(keys: readonly hearthV1.KeyInDemand.$Properties[]): void;
}
