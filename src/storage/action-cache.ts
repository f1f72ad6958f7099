import type { ActionId } from "../reapi/job.js";
import type { ActionResult } from "../reapi/messages.js";

/** The size in the digest of an action that Bazel's HTTP protocol has named, by its hash alone. */
export const UNKNOWN_SIZE = -1;

/** Results by action. Each instance name has entries of its own. */
export interface ActionCache {
  get(action: ActionId): Promise<ActionResult | undefined>;
  put(action: ActionId, result: ActionResult): Promise<void>;
  remove(action: ActionId): Promise<void>;
}
