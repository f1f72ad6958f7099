import type { ExecuteResponse } from "../reapi/messages.js";
import type { InputChecker } from "../storage/input-checker.js";
import { asksForWorker } from "../workers/dialect.js";
import type { ActionRunner } from "./action-runner.js";

/** The scheduler only glances at a huge input root. A naive directory and a worker's request unfold all of it. */
export function withTreeCheck(inner: ActionRunner, checker: InputChecker, stagesEverything: boolean): ActionRunner {
  return {
    async run(job, signal): Promise<ExecuteResponse> {
      if (stagesEverything || (asksForWorker(job.platform) && !job.client)) await checker.checkWhole(job.inputRoot);
      return inner.run(job, signal);
    },
  };
}
