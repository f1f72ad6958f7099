import { formatBytes } from "../../reapi/units.js";
import { ColdReason } from "../cold-reason.js";
import { REQUESTS_PER_CHECKPOINT } from "../growth-watch.js";
import type { Worker } from "../worker.js";

/** Retires a worker that has just answered a request, if it has served or grown enough. */
export async function recycleIfSpent(worker: Worker, maxRequests: number | undefined): Promise<void> {
  const { answered } = worker;
  if (maxRequests !== undefined && answered >= maxRequests) {
    worker.retire(ColdReason.REPLACED, `its last worker was recycled after ${answered} requests`);
    return;
  }
  const atCheckpoint = answered % REQUESTS_PER_CHECKPOINT === 0;
  // The first figure is needed at once, or a burst of new keys would overrun the memory budget.
  if (answered === 1 || atCheckpoint) await worker.measure();
  if (atCheckpoint && worker.growth.keepsGrowing(worker.memoryBytes)) {
    worker.retire(ColdReason.REPLACED, `its last worker kept growing, to ${formatBytes(worker.memoryBytes)}`);
  }
}
