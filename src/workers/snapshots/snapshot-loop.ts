import { setTimeout as sleep } from "node:timers/promises";
import { formatBytes } from "../../base/units.js";
import type { KeyPool } from "../pool/key-pool.js";
import type { WorkerPools } from "../pool/worker-pools.js";
import type { IdleTime } from "../prewarm/idle-time.js";
import type { Worker } from "../process/worker.js";
import type { Snapshots, Subject } from "./snapshots.js";

const POLL_MS = 250;
/** A worker that is being prewarmed is never idle for this long. */
const MIN_IDLE_MS = 1000;
/** A restore takes about this long, so a tool that warms up sooner gains nothing. */
const MIN_WARM_UP_MS = 1000;
/** A JVM goes on getting faster, so a snapshot is replaced when its worker has answered this many times as much. */
const GROWTH = 1.5;

export interface SnapshotLoopParts {
  readonly snapshots: Snapshots;
  readonly pools: WorkerPools;
  readonly idleTime: IdleTime;
  readonly minRequests: number;
  readonly maxBytes: number;
}

/** Takes snapshots of hot workers while the executor has nothing else to do, until the signal aborts. */
export async function keepSnapshots(parts: SnapshotLoopParts, signal: AbortSignal): Promise<void> {
  const { snapshots, pools, idleTime } = parts;
  const whenIdle = async (): Promise<void> => (await idleTime.begin(signal)).end();
  while (
    await whenIdle().then(
      () => true,
      () => false,
    )
  ) {
    const [due] = pools.list().flatMap((pool) => {
      const worker = pool.usable().sort((left, right) => right.experience - left.experience)[0];
      return worker && isDue(worker, pool, parts) ? [subjectOf(worker, pool, parts)] : [];
    });
    if (due) await snapshots.take(due, whenIdle);
    await sleep(POLL_MS, undefined, { signal, ref: false }).catch(() => {});
  }
}

function isDue(worker: Worker, pool: KeyPool, { snapshots, minRequests }: SnapshotLoopParts): boolean {
  const isIdle = worker.active === 0 && performance.now() - worker.lastUsedAt > MIN_IDLE_MS;
  const isWorthIt = worker.isRestored || Math.max(worker.cpuMs, pool.warmUpMs) >= MIN_WARM_UP_MS;
  const saved = snapshots.statusOf(worker.spec.key.id)?.requests ?? 0;
  return worker.spec.usesSnapshots && isIdle && isWorthIt && worker.experience >= Math.max(minRequests, GROWTH * saved);
}

function subjectOf(worker: Worker, pool: KeyPool, { pools, maxBytes }: SnapshotLoopParts): Subject {
  const { key, protocol } = worker.spec;
  const checkpoint: Subject["checkpoint"] = async (folder) => {
    if (worker.memoryBytes > maxBytes)
      throw new Error(
        `the worker takes ${formatBytes(worker.memoryBytes)}, which is more than workers.snapshots.maxSize`,
      );
    return pools.whileReserved(worker, () => worker.checkpoint(folder));
  };
  const { experience: requests, startedAtMs } = worker;
  return { key, label: pool.known.label, protocol: protocol.name, requests, startedAtMs, checkpoint };
}
