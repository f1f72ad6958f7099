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

/** Names an executor's process, and counts its connections. A later one replaces an earlier. */
export interface Session {
  readonly id: string;
  readonly connection: number;
}

export type AdminCall = Omit<hearthV1.ToExecutor.AdminCall.$Properties, "id">;
export type AdminReply = hearthV1.FromExecutor.AdminReply.$Properties;
export type Verdict = hearthV1.ToExecutor.Verdict.$Properties;

/** An executor that an operator can ask, wherever it is connected. */
export interface AdminTarget {
  /** As a lease names it. */
  readonly id: string;
  readonly name: string;
  ask(call: AdminCall): Promise<AdminReply>;
}

/** Starts the reason of every verdict, in every release. */
export const AUDIT_FINDING = "an audit found that the worker leaks state";

/** With this an executor that has lost its link finds its task again, through any server. */
export interface RunTicket {
  readonly task: string;
  readonly run: string;
}

/** An executor, as the scheduler sees it. The two share nothing else. */
export interface ExecutorLink extends ExecutorProfile {
  /** Set if it keeps its runs when its link breaks. */
  readonly session?: Session | undefined;
  /** How many of its slots cannot be used now. */
  slotsOutOfService(): number;
  /** Settles only when the slot is free again, also after the signal has aborted. */
  run(assignment: Assignment, signal: AbortSignal, ticket?: RunTicket): Promise<ExecuteResponse>;
  /** Stops a run that it has kept, and that no task wants. Settles when its slot is free. */
  dismiss?(ticket: RunTicket): Promise<void>;
  /** The run's result is stored or is not wanted, so the executor need not keep it. */
  release?(ticket: RunTicket): void;
  warmKeys(): readonly WarmKey[];
  prewarm(keys: readonly hearthV1.KeyInDemand.$Properties[]): void;
  /** Bars worker keys, or lifts their bars. An executor of the first release cannot. */
  applyVerdicts?: ((verdicts: readonly Verdict[]) => void) | undefined;
  /** A bot has nothing to be asked about. */
  ask?(call: AdminCall): Promise<AdminReply>;
}
