import type { ActionId } from "../reapi/action-id.js";
import type { Command } from "../reapi/command.js";
import type { Digest } from "../reapi/digest.js";
import type { Platform } from "../reapi/platform.js";
import type { LazyClient } from "./lazy-client.js";

/** What the client's RequestMetadata says of an action. Buck2 sends no mnemonic. */
export interface Origin {
  readonly mnemonic: string;
  readonly invocationId: string;
  readonly target?: string;
}

/** What the scheduler hands to an executor. */
export interface Assignment extends ActionId {
  readonly timeoutMs: number;
  readonly origin: Origin;
  readonly queuedAtMs: number;
  /** The scheduler's name for the action's worker key, under which the executor reports the pool. */
  readonly affinity?: string | undefined;
  readonly client?: LazyClient | undefined;
  /** It names a container image, which the server does not ignore. */
  readonly needsImage?: boolean;
}

/** An assignment with its Action and Command read and checked. */
export interface Job extends Assignment {
  readonly command: Command;
  readonly commandDigest: Digest;
  readonly inputRoot: Digest;
  readonly platform: Platform;
  readonly doNotCache: boolean;
}
