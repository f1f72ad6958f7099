import type { ActionId } from "../../reapi/action-id.js";
import { digestOf } from "../../reapi/digest.js";

/** A place in the action cache for Hearth's own use. No message starts with a zero byte, so no action has this digest. */
export function derivedKey({ instanceName, actionDigest }: ActionId, ...words: string[]): ActionId {
  return { instanceName, actionDigest: digestOf(actionDigest.fn, Buffer.from(`\0${words.join(" ")}`)) };
}
