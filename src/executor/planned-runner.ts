import type { ExecuteResponse } from "../reapi/messages.js";
import { ColdReason } from "../workers/cold-reason.js";
import type { KeyMemory } from "../workers/key-memory.js";
import type { WorkerPlan, WorkerPlanner } from "../workers/planner.js";
import type { ActionRunner } from "./action-runner.js";
import { addWorkerUse } from "./metadata.js";

export interface PlannedResult {
  readonly response: ExecuteResponse;
  /** It came from a process that had served other requests. */
  readonly warm: boolean;
}

/** Runs a job that has been planned for a worker. */
export interface PlannedRunner {
  run(plan: WorkerPlan, signal: AbortSignal): Promise<PlannedResult>;
}

export interface Routes {
  readonly planner: WorkerPlanner;
  readonly memory: KeyMemory;
  readonly workers: PlannedRunner;
  readonly oneShot: ActionRunner;
}

/** Sends each job to a worker if it can have one, and otherwise says in its result why not. */
export function routeToWorkers({ planner, memory, workers, oneShot }: Routes): ActionRunner {
  return {
    async run(job, signal): Promise<ExecuteResponse> {
      const plan = job.client ? { oneShot: "its inputs are lazy" } : await planner.plan(job);
      if ("oneShot" in plan) return explainOneShot(await oneShot.run(job, signal), plan.oneShot);
      const barred = plan.allowsOneShot ? memory.barredBecause(plan.key.id) : undefined;
      if (barred) return explainOneShot(await oneShot.run(job, signal), barred, plan);
      return (await workers.run(plan, signal)).response;
    },
  };
}

export function explainOneShot(response: ExecuteResponse, explanation: string, plan?: WorkerPlan): ExecuteResponse {
  return addWorkerUse(response, { coldReason: ColdReason.ONE_SHOT, explanation, key: plan?.key.id });
}
