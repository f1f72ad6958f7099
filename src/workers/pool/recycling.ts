import { formatBytes } from "../../base/units.js";
import { ColdReason } from "../cold-reason.js";
import { REQUESTS_PER_CHECKPOINT } from "../process/growth-watch.js";
import type { Worker } from "../process/worker.js";

/** Retires a worker that has just answered a request and been measured, if it has served or grown enough. */
export function recycleIfSpent(worker: Worker, maxRequests: number | undefined): void {
  const { answered, memoryBytes } = worker;
  if (maxRequests !== undefined && answered >= maxRequests) {
    worker.retire(ColdReason.REPLACED, `its last worker was recycled after ${answered} requests`);
  } else if (answered % REQUESTS_PER_CHECKPOINT === 0 && worker.growth.keepsGrowing(memoryBytes)) {
    worker.retire(ColdReason.REPLACED, `its last worker kept growing, to ${formatBytes(memoryBytes)}`);
  }
}
