import type { ExecuteResponse } from "../reapi/messages.js";
import { secondsAndNanos } from "../reapi/time.js";
import type { ActionRunner } from "./action-runner.js";
import { addMetadata } from "./metadata.js";

/** Says in each result which executor ran the action, and when. */
export function withExecutorMetadata(inner: ActionRunner, executorName: string): ActionRunner {
  return {
    async run(job, signal): Promise<ExecuteResponse> {
      const start = Date.now();
      const response = await inner.run(job, signal);
      return addMetadata(response, {
        worker: executorName,
        queuedTimestamp: secondsAndNanos(job.queuedAtMs),
        workerStartTimestamp: secondsAndNanos(start),
        workerCompletedTimestamp: secondsAndNanos(Date.now()),
      });
    },
  };
}
