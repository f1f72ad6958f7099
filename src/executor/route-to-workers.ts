import type { ActionRunner } from "../jobs/action-runner.js";
import type { ExecuteResponse } from "../reapi/wire/messages.js";
import type { WorkerKeyStore } from "../workers/key-store.js";
import type { WorkerPlanner } from "../workers/planning/planner.js";
import { explainOneShot, type PlannedRunner } from "../workers/runners/planned-runner.js";

export interface Routes {
  readonly planner: WorkerPlanner;
  readonly keyStore: WorkerKeyStore;
  readonly workers: PlannedRunner;
  readonly oneShot: ActionRunner;
}

/** Sends each job to a worker if it can have one, and otherwise says in its result why not. */
export function routeToWorkers({ planner, keyStore, workers, oneShot }: Routes): ActionRunner {
  return {
    async run(job, signal): Promise<ExecuteResponse> {
      const plan = job.client ? { oneShot: "its inputs are lazy" } : await planner.plan(job);
      if ("oneShot" in plan) return explainOneShot(await oneShot.run(job, signal), plan.oneShot);
      const barred = plan.allowsOneShot ? keyStore.barredBecause(plan.key.id) : undefined;
      if (barred) return explainOneShot(await oneShot.run(job, signal), barred, plan);
      return (await workers.run(plan, signal)).response;
    },
  };
}
