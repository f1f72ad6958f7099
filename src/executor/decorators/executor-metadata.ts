import { secondsAndNanos } from "../../base/time.js";
import type { ActionRunner } from "../../jobs/action-runner.js";
import { addMetadata } from "../../jobs/annotate-response.js";
import type { ExecuteResponse } from "../../reapi/wire/messages.js";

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
