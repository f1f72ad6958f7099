import type { Witness } from "../../events/witness.js";
import { acceptResult, fitsInReply, tooLargeForReply } from "../../reapi/action-result.js";
import { formatDigest, parseRequestDigest } from "../../reapi/digest.js";
import { Code, HearthError, invalidArgument } from "../../reapi/errors.js";
import type { ActionId } from "../../reapi/job.js";
import type { re } from "../../reapi/messages.js";
import { Methods } from "../../reapi/methods.js";
import { parseInstanceName } from "../../reapi/resource-name.js";
import type { ActionCache } from "../../storage/action-cache.js";
import type { BlobStore } from "../../storage/blob-store.js";
import { inlineOutputs } from "../../storage/inline-outputs.js";
import { originOf } from "./origin.js";
import type { Router } from "./router.js";

export function serveActionCache(
  router: Router,
  actionCache: ActionCache,
  { blobs, witness }: { blobs: BlobStore; witness: Witness },
): void {
  router.unary(Methods.getActionResult, async (request, { headers }) => {
    const action = actionIdOf(request);
    const stored = await actionCache.get(action);
    // The HTTP cache takes larger ones.
    const result = stored && fitsInReply(stored) ? stored : undefined;
    witness.lookedUp({ ...action, origin: originOf(headers) }, result);
    if (!result)
      throw new HearthError(Code.NOT_FOUND, `action ${formatDigest(action.actionDigest)} has no cached result`);
    return inlineOutputs(result, request, { blobs, fn: action.actionDigest.fn });
  });

  router.unary(Methods.updateActionResult, async (request) => {
    const action = actionIdOf(request);
    const result = request.actionResult;
    if (!result) throw invalidArgument("the request has no action result");
    if (!fitsInReply(result)) throw tooLargeForReply();
    await actionCache.put(action, acceptResult(result, action.actionDigest.fn));
    return result;
  });
}

export function actionIdOf(
  request: Pick<re.ExecuteRequest, "instanceName" | "actionDigest" | "digestFunction">,
): ActionId {
  return {
    instanceName: parseInstanceName(request.instanceName),
    actionDigest: parseRequestDigest(request.actionDigest, request.digestFunction, "the action"),
  };
}
