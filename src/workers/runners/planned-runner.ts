import { addWorkerUse } from "../../jobs/annotate-response.js";
import type { ExecuteResponse } from "../../reapi/wire/messages.js";
import { ColdReason } from "../cold-reason.js";
import type { WorkerPlan } from "../planning/planner.js";

export interface PlannedResult {
  readonly response: ExecuteResponse;
  /** It came from a process that had served other requests. */
  readonly warm: boolean;
}

/** Runs a job that has been planned for a worker. */
export interface PlannedRunner {
  run(plan: WorkerPlan, signal: AbortSignal): Promise<PlannedResult>;
}

export function explainOneShot(response: ExecuteResponse, explanation: string, plan?: WorkerPlan): ExecuteResponse {
  return addWorkerUse(response, { coldReason: ColdReason.ONE_SHOT, explanation, key: plan?.key.id });
}
