import { invalidArgument } from "../../base/errors.js";
import type { ActionRunner } from "../../jobs/action-runner.js";
import { formatDigestName } from "../../reapi/digest.js";

/** Runs nothing. An action that gets this far has had its inputs uploaded, which is all that debugging it needs. */
export const captureOnly: ActionRunner = {
  run: ({ actionDigest }) =>
    Promise.reject(
      invalidArgument(
        "this executor only captures inputs (executor.captureOnly). " +
          `Get them with: hearth action reproduce ${formatDigestName(actionDigest)} FOLDER`,
      ),
    ),
};
