import { toWire } from "../../reapi/digest.js";
import { Code, hasCode } from "../../reapi/errors.js";
import type { GrpcClient } from "../../reapi/grpc-client.js";
import type { ActionId } from "../../reapi/job.js";
import type { ActionResult, re } from "../../reapi/messages.js";
import { Methods } from "../../reapi/methods.js";
import { UNKNOWN_SIZE } from "../action-cache.js";
import type { Store } from "../store.js";
import { GrpcBlobStore, UNARY_CALL } from "./grpc-blob-store.js";

/** The REAPI cannot delete a result, so a withdrawn one is overwritten with a failure that says so. */
const WITHDRAWN = "withdrawn by Hearth";

/** Another REAPI server. `instanceName` goes in front of the clients' own. */
export function grpcStore(name: string, client: GrpcClient, instanceName: string): Store {
  const keyOf = (action: ActionId): re.GetActionResultRequest.$Properties => ({
    instanceName: [instanceName, action.instanceName].filter(Boolean).join("/"),
    // Servers refuse a negative size. Results that come over HTTP are then shared only with other HTTP clients.
    actionDigest: toWire(
      action.actionDigest.size === UNKNOWN_SIZE ? { ...action.actionDigest, size: 1 } : action.actionDigest,
    ),
    digestFunction: action.actionDigest.fn.wireValue,
  });
  const put = async (action: ActionId, actionResult: ActionResult): Promise<void> => {
    await client.unary(Methods.updateActionResult, { ...keyOf(action), actionResult }, UNARY_CALL);
  };
  return {
    name,
    blobs: new GrpcBlobStore(client, instanceName),
    actions: {
      get: (action) =>
        client.unary(Methods.getActionResult, keyOf(action), UNARY_CALL).then(
          (result) => (result.executionMetadata?.worker === WITHDRAWN ? undefined : result),
          (error: unknown) => (hasCode(error, Code.NOT_FOUND) ? undefined : Promise.reject(error)),
        ),
      put,
      remove: (action) => put(action, { exitCode: 1, executionMetadata: { worker: WITHDRAWN } }),
    },
    maxBlobBytes: Number.POSITIVE_INFINITY,
    isLocal: false,
  };
}
