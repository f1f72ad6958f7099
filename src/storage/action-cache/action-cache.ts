import type { ActionId } from "../../reapi/action-id.js";
import { fitsInReply } from "../../reapi/action-result.js";
import type { ActionResult } from "../../reapi/wire/messages.js";

/** The size in the digest of an action that Bazel's HTTP protocol has named, by its hash alone. */
export const UNKNOWN_SIZE = -1;

/** Results by action. Each instance name has entries of its own. */
export interface ActionCache {
  get(action: ActionId): Promise<ActionResult | undefined>;
  put(action: ActionId, result: ActionResult): Promise<void>;
  remove(action: ActionId): Promise<void>;
}

/** A result that is too large for a gRPC reply counts as absent. Only the HTTP cache can store and serve one. */
export async function getForReply(cache: ActionCache, action: ActionId): Promise<ActionResult | undefined> {
  const result = await cache.get(action);
  return result && fitsInReply(result) ? result : undefined;
}
