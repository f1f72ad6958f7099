import type { Platform } from "../reapi/platform.js";
import type { ExecuteResponse, hearthV1 } from "../reapi/wire/messages.js";
import type { Assignment } from "./job.js";

/** How often each end of the link says that it is still there. */
export const KEEP_ALIVE_MS = 2000;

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
