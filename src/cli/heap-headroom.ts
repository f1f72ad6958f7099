import { constants, type NodeGCPerformanceDetail, PerformanceObserver } from "node:perf_hooks";
import { getHeapStatistics, setFlagsFromString } from "node:v8";
import { MiB } from "../base/units.js";

const HEADROOM_BYTES = 128 * MiB;
const MIN_GROWTH_PERCENT = 50;

/**
 * V8 counts the chunks of blobs in transit against its heap, and leaves a small heap little room to grow. A transfer
 * then causes a full collection for every 10 MiB, which takes three times the CPU of the transfer itself.
 */
export function keepHeapHeadroom(): void {
  const adjust = (): void => {
    const percent = Math.round((100 * HEADROOM_BYTES) / getHeapStatistics().used_heap_size);
    setFlagsFromString(`--heap-growing-percent=${Math.max(percent, MIN_GROWTH_PERCENT)}`);
  };
  adjust();
  // Only just after a full collection is the heap's size that of its live objects.
  new PerformanceObserver((list) => {
    const kinds = list.getEntries().map((entry) => (entry.toJSON().detail as NodeGCPerformanceDetail).kind);
    if (kinds.includes(constants.NODE_PERFORMANCE_GC_MAJOR)) adjust();
  }).observe({ entryTypes: ["gc"] });
}
