import type { Job } from "../reapi/job.js";
import type { ExecuteResponse } from "../reapi/messages.js";

export interface ActionRunner {
  /** Rejects if the command could not be run, or with the signal's reason once it has been stopped. */
  run(job: Job, signal: AbortSignal): Promise<ExecuteResponse>;
}
