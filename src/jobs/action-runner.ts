import type { ExecuteResponse } from "../reapi/wire/messages.js";
import type { Job } from "./job.js";

export interface ActionRunner {
  /** Rejects if the command could not be run, or with the signal's reason once it has been stopped. */
  run(job: Job, signal: AbortSignal): Promise<ExecuteResponse>;
}
