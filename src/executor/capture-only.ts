import { formatDigestName } from "../reapi/digest.js";
import { invalidArgument } from "../reapi/errors.js";
import type { ActionRunner } from "./action-runner.js";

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
