import type { Digest } from "./digest.js";

/** Names an action and its entry in the action cache. */
export interface ActionId {
  readonly instanceName: string;
  readonly actionDigest: Digest;
}
