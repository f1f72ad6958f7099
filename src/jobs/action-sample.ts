import type { ActionId } from "../reapi/action-id.js";
import { parseRequestDigest, toWire } from "../reapi/digest.js";
import type { hearthV1 } from "../reapi/wire/messages.js";

/** An action as executors and servers name it to each other. */
export function toSample({ instanceName, actionDigest }: ActionId, mnemonic = ""): hearthV1.ActionSample.$Properties {
  return { instanceName, digestFunction: actionDigest.fn.wireValue, actionDigest: toWire(actionDigest), mnemonic };
}

export function actionOfSample(sample: hearthV1.ActionSample.$Properties | null | undefined): ActionId {
  return {
    instanceName: sample?.instanceName ?? "",
    actionDigest: parseRequestDigest(sample?.actionDigest, sample?.digestFunction ?? 0, "an action"),
  };
}
