import { OUTPUT_NODE_PROPERTIES } from "../../reapi/command.js";
import { DIGEST_FUNCTIONS, SHA256 } from "../../reapi/digest-function.js";
import { TOOL_INPUT_PROPERTY } from "../../reapi/directory.js";
import { re } from "../../reapi/messages.js";
import { Methods } from "../../reapi/methods.js";
import { parseInstanceName } from "../../reapi/resource-name.js";
import { MAX_BATCH_BYTES } from "./cas-service.js";
import type { Router } from "./router.js";

export interface Offer {
  readonly executes: boolean;
  readonly maxBlobBytes: number;
}

export function serveCapabilities(router: Router, offer: Offer): void {
  const digestFunctions = DIGEST_FUNCTIONS.map((fn) => fn.wireValue);
  const capabilities: re.ServerCapabilities.$Properties = {
    // Bazel 7 refuses a server whose lowest version is above 2.0.
    deprecatedApiVersion: { major: 2, minor: 0 },
    lowApiVersion: { major: 2, minor: 0 },
    highApiVersion: { major: 2, minor: 12 },
    cacheCapabilities: {
      digestFunctions,
      actionCacheUpdateCapabilities: { updateEnabled: true },
      maxBatchTotalSizeBytes: MAX_BATCH_BYTES,
      maxCasBlobSizeBytes: offer.maxBlobBytes,
      symlinkAbsolutePathStrategy: re.SymlinkAbsolutePathStrategy.Value.ALLOWED,
    },
    executionCapabilities: offer.executes
      ? {
          execEnabled: true,
          digestFunction: SHA256.wireValue,
          digestFunctions,
          executionPriorityCapabilities: { priorities: [{ minPriority: -(2 ** 31), maxPriority: 2 ** 31 - 1 }] },
          supportedNodeProperties: [TOOL_INPUT_PROPERTY, ...OUTPUT_NODE_PROPERTIES],
        }
      : undefined,
  };
  router.unary(Methods.getCapabilities, async (request) => {
    parseInstanceName(request.instanceName);
    return capabilities;
  });
}
