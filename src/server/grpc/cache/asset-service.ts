import { Code, failedPrecondition, hasCode } from "../../../base/errors.js";
import { toWire } from "../../../reapi/digest.js";
import { statusOf } from "../../../reapi/status.js";
import { Methods } from "../../../reapi/wire/methods.js";
import type { AssetFetcher } from "../../../storage/assets/asset-fetcher.js";
import { parseAssetRequest } from "../../../storage/assets/asset-request.js";
import { requestMetadataOf } from "../origin.js";
import type { Router } from "../router.js";

export function serveAssets(router: Router, fetcher: AssetFetcher): void {
  router.unary(Methods.fetchBlob, (fields, { headers }) =>
    fetcher.fetch(parseAssetRequest(fields)).then(
      ({ uri, digest }) => ({ uri, status: {}, blobDigest: toWire(digest), digestFunction: digest.fn.wireValue }),
      (error: unknown) => {
        if (requestMetadataOf(headers).toolDetails?.toolName !== "bazel") return { status: statusOf(error) };
        // Bazel 7 ignores a response's status, and would go on with an empty file. It would also retry ABORTED.
        throw hasCode(error, Code.ABORTED) ? failedPrecondition(error.message) : error;
      },
    ),
  );
}
