import type { Command } from "./command.js";
import type { Digest } from "./digest.js";
import type { ExecuteResponse } from "./messages.js";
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
}

/** A checked action: what the scheduler hands to an executor. */
export interface Job extends ActionId {
  readonly command: Command;
  readonly inputRoot: Digest;
  readonly platform: Platform;
  readonly timeoutMs: number;
  readonly doNotCache: boolean;
  readonly origin: Origin;
  readonly queuedAtMs: number;
}

/** An executor, as the scheduler sees it. The two share nothing else. */
export interface ExecutorLink {
  readonly slots: number;
  /** What the machine offers. */
  readonly platform: Platform;
  /** Settles only when the slot is free again, also after the signal has aborted. */
  run(job: Job, signal: AbortSignal): Promise<ExecuteResponse>;
}
