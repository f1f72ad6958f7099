import { ChangeNotifier } from "../../base/async/change-notifier.js";
import { KeyedMutex } from "../../base/async/keyed-mutex.js";
import { Code, HearthError } from "../../base/errors.js";
import type { Log } from "../../base/log.js";
import { formatBytes, formatDuration, MiB } from "../../base/units.js";
import type { WarmKey } from "../../jobs/executor-link.js";
import { asksForNetwork } from "../../reapi/platform.js";
import type { Pins } from "../../storage/pins.js";
import { ColdReason, explainNewKey } from "../cold-reason.js";
import { hasRoomForOutputs } from "../home/compatibility.js";
import type { WorkerPlan } from "../planning/planner.js";
import { shortKey } from "../planning/worker-key.js";
import type { Claim } from "../process/claims.js";
import { Worker, type WorkerParts } from "../process/worker.js";
import type { Protocol } from "../protocols/protocol.js";
import { cheapestToLose } from "./eviction.js";
import { KeyPool } from "./key-pool.js";

/** Pools without workers are kept for their figures, and to explain later cold starts. */
const MAX_EMPTY_POOLS = 200;
const UPKEEP_INTERVAL_MS = 1000;
/** Hearth is not told when a build ends; a pause this long stands for it. */
const END_OF_BUILD_MS = 15_000;
const UNKNOWN_TOOL_BYTES = 256 * MiB;

export interface PoolLimits {
  readonly maxPerKey: number;
  readonly maxTotal: number;
  readonly idleTimeoutMs: number;
  readonly memoryBytes: number;
}

export interface WorkerRequest {
  readonly plan: WorkerPlan;
  readonly protocol: Protocol;
  /** A replay takes only room that is free: it evicts nothing. */
  readonly isReplay: boolean;
  /** It shares no directory with another request, whatever its profile says. */
  readonly alone?: boolean;
}

export interface Lease {
  readonly worker: Worker;
  readonly pool: KeyPool;
  readonly claim: Claim;
  /** Settles once a worker that was retired meanwhile is gone. */
  release(): Promise<void>;
}

/** All the workers of an executor, within the limits on their number and memory. */
export class WorkerPools {
  /** Least recently used first. */
  private readonly pools = new Map<string, KeyPool>();
  private readonly poolOf = new Map<Worker, KeyPool>();
  private readonly disposals = new Map<Worker, Promise<void>>();
  private readonly changes = new ChangeNotifier();
  /** Comparing requests takes time, in which no other of the same key may take a worker. */
  private readonly choosing = new KeyedMutex();
  private readonly upkeepTimer: NodeJS.Timeout;
  private lastWorkerId = 0;

  constructor(
    private readonly limits: PoolLimits,
    private readonly parts: WorkerParts & { readonly log: Log; readonly pins: Pins },
  ) {
    const interval = Math.min(UPKEEP_INTERVAL_MS, limits.idleTimeoutMs / 2);
    this.upkeepTimer = setInterval(() => void this.upkeep(), interval).unref();
  }

  async acquire(request: WorkerRequest, signal: AbortSignal): Promise<Lease> {
    for (;;) {
      const seen = this.changes.count;
      const lease = await this.choosing.run(request.plan.key.id, () => this.tryToLease(request, signal));
      if (lease) return lease;
      if (this.changes.count === seen) await this.changes.next(signal);
    }
  }

  /** Keeps requests off an idle worker, and makes them wait for it. Gives nothing if it is not idle. */
  async whileReserved<Result>(worker: Worker, use: () => Promise<Result>): Promise<Result | undefined> {
    const claim = { sharing: undefined, isBackground: true, isExclusive: true, hadNeighbours: false };
    const isReserved = await this.choosing.run(worker.spec.key.id, async () => {
      if (worker.active > 0 || !worker.isUsable) return false;
      worker.claims.add(claim);
      return true;
    });
    return isReserved ? use().finally(() => this.release(worker, claim)) : undefined;
  }

  warmKeys(slots: number): WarmKey[] {
    return [...new Set(this.poolOf.values())]
      .map((pool) => pool.report(slots, this.restoreMsOf(pool)))
      .filter(({ capacity }) => capacity > 0);
  }

  /** Most recently used first. */
  list(): KeyPool[] {
    return [...this.pools.values()].reverse();
  }

  /** Requests under way finish first. Settles once the workers that were idle are gone. */
  async stop(keyId: string, explanation: string): Promise<void> {
    const workers = [...(this.pools.get(keyId)?.workers ?? [])];
    for (const worker of workers) worker.retire(ColdReason.REPLACED, explanation);
    await Promise.all(workers.map((worker) => this.disposeIfDone(worker)));
  }

  /** Frees the disk of an idle worker, but never of the one used last. Says whether there was one. */
  async releaseIdle(): Promise<boolean> {
    const others = [...this.poolOf.keys()].sort((left, right) => right.lastUsedAt - left.lastUsedAt).slice(1);
    const found = this.evictOne(others, "its last worker was evicted to keep within executor.maxScratchSize");
    await Promise.all(this.disposals.values());
    return found;
  }

  /** Fails the requests under way. */
  killAll(): void {
    for (const worker of this.poolOf.keys()) void worker.kill("was stopped because Hearth is shutting down.");
  }

  /** Call once no request is under way. */
  async close(): Promise<void> {
    clearInterval(this.upkeepTimer);
    await Promise.all([...this.pools.keys()].map((id) => this.stop(id, "Hearth is shutting down")));
  }

  private async tryToLease(request: WorkerRequest, signal: AbortSignal): Promise<Lease | undefined> {
    const { plan, protocol, isReplay } = request;
    const { directories } = this.parts;
    const mayShare = this.sharesDirectory(plan) && !request.alone;
    const isShareable = mayShare && (await hasRoomForOutputs(plan.job, plan.job.inputRoot, directories));
    const claim = { sharing: isShareable ? plan.job : undefined, isBackground: isReplay, hadNeighbours: false };
    const pool = await this.poolFor(plan);
    for (const worker of pool.hottest(protocol)) {
      const canJoin =
        claim.sharing && worker.spec.sharesDirectory && (await worker.claims.canShareWith(plan.job, directories));
      signal.throwIfAborted();
      if (worker.isUsable && (canJoin || worker.active === 0 || (plan.key.multiplex && !worker.claims.isExclusive)))
        return this.lease(worker, pool, claim);
    }
    signal.throwIfAborted();
    // Waiting for the end of background work takes less than starting a worker. Replays that cannot share a directory
    // take turns in it: the actions that they repeat did not run together, and need no second process.
    const isWorthWaitingFor = (worker: Worker): boolean =>
      isReplay ? worker.spec.sharesDirectory && worker.active > 0 : worker.claims.hasBackgroundWork;
    if (pool.usable().some(isWorthWaitingFor)) return undefined;
    const added = this.tryToAdd(pool, request);
    if (!added && isReplay) throw new HearthError(Code.RESOURCE_EXHAUSTED, "there is no room for another worker");
    return added && this.lease(added, pool, claim);
  }

  private lease(worker: Worker, pool: KeyPool, claim: Claim): Lease {
    worker.claims.add(claim);
    return { worker, pool, claim, release: () => this.release(worker, claim) };
  }

  private sharesDirectory({ key, settings }: WorkerPlan): boolean {
    return !key.multiplex && settings.sharedDirectory === true && this.parts.buildDirectories.canBeShared === true;
  }

  private async poolFor({ key, label, job }: WorkerPlan): Promise<KeyPool> {
    const toolFiles = this.pools.get(key.id)?.known.toolFiles ?? (await key.tool.entries());
    const known = { key, label, toolFiles };
    const others = (): KeyPool["known"][] => this.list().map((pool) => pool.known);
    const pool = this.pools.get(key.id) ?? new KeyPool(known, explainNewKey(known, others()));
    pool.affinity = job.affinity ?? pool.affinity;
    this.pools.delete(key.id);
    this.pools.set(key.id, pool);
    if (this.pools.size > this.limits.maxTotal + MAX_EMPTY_POOLS) {
      const oldestEmpty = [...this.pools].find(([, { workers }]) => workers.size === 0);
      if (oldestEmpty) this.pools.delete(oldestEmpty[0]);
    }
    return pool;
  }

  /** If there is no room, it may start an eviction, whose end is announced as a change. */
  private tryToAdd(pool: KeyPool, { plan, protocol, isReplay }: WorkerRequest): Worker | undefined {
    const { maxPerKey, maxTotal, memoryBytes: budget } = this.limits;
    const memoryBytes = this.expectedMemory(pool);
    const keyIsFull = pool.workers.size >= Math.min(plan.settings.maxInstances ?? maxPerKey, maxPerKey);
    // One worker is always allowed, or a tool larger than the budget could never run.
    const allAreFull =
      this.poolOf.size >= maxTotal || (this.poolOf.size > 0 && this.memoryInUse() + memoryBytes > budget);
    if (keyIsFull || allAreFull) {
      if (!isReplay && this.disposals.size === 0) this.evictOne(keyIsFull ? pool.workers : this.poolOf.keys());
      return undefined;
    }
    const coldCause = pool.whyAnotherWorker();
    const onEnd = (): void => void this.disposeIfDone(worker);
    // In a virtual directory the tool reads its own files from the cache for as long as it runs.
    const releaseTool = this.parts.pins.pin([...pool.known.toolFiles.values()]);
    const [id, sharesDirectory] = [++this.lastWorkerId, this.sharesDirectory(plan)];
    const spec = {
      id,
      key: plan.key,
      protocol,
      sharesDirectory,
      usesSnapshots: usesSnapshots(plan),
      coldCause,
      memoryBytes,
      onEnd,
      releaseTool,
    };
    const worker = new Worker(spec, this.parts);
    pool.workers.add(worker);
    this.poolOf.set(worker, pool);
    const fields = { tool: plan.label, key: shortKey(plan.key.id), worker: spec.id, why: coldCause.explanation };
    this.parts.log.info(fields, isReplay ? "prewarming a worker" : "starting a worker");
    return worker;
  }

  /** Infinite if the key has no snapshot. */
  private restoreMsOf(pool: KeyPool | undefined): number {
    return (pool && this.parts.snapshots?.statusOf(pool.known.key.id)?.restoreMs) ?? Number.POSITIVE_INFINITY;
  }

  private expectedMemory(pool: KeyPool): number {
    const measured = (workers: Iterable<Worker>): number[] =>
      [...workers].filter((worker) => worker.answered > 0).map((worker) => worker.memoryBytes);
    const own = measured(pool.workers)[0] ?? pool.memoryBytes;
    const others = measured(this.poolOf.keys()).sort((left, right) => left - right);
    return own ?? others[others.length >> 1] ?? Math.min(UNKNOWN_TOOL_BYTES, this.limits.memoryBytes / 2);
  }

  private memoryInUse(): number {
    const staying = [...this.poolOf.keys()].filter((worker) => !this.disposals.has(worker));
    return staying.reduce((sum, worker) => sum + worker.memoryBytes, 0);
  }

  private evictOne(among: Iterable<Worker>, why = "its last worker was evicted to make room for another"): boolean {
    const now = performance.now();
    const idle = [...among].filter((worker) => worker.active === 0 && !this.disposals.has(worker));
    const victim = cheapestToLose(
      idle.map((worker) => ({
        worker,
        idleMs: now - worker.lastUsedAt,
        warmUpMs: Math.min(this.poolOf.get(worker)?.warmUpMs ?? 0, this.restoreMsOf(this.poolOf.get(worker))),
      })),
    )?.worker;
    if (!victim) return false;
    victim.retire(ColdReason.EVICTED, why);
    void this.disposeIfDone(victim);
    return true;
  }

  private async release(worker: Worker, claim: Claim): Promise<void> {
    worker.claims.delete(claim);
    if (!claim.isExclusive) worker.lastUsedAt = performance.now();
    if (worker.active === 0 && !(worker.hasStarted && worker.isUsable)) {
      worker.retire(ColdReason.REPLACED, "its last worker failed");
    }
    this.keepWithinBudget();
    this.changes.notify();
    await this.disposeIfDone(worker);
  }

  private keepWithinBudget(): void {
    const budget = this.limits.memoryBytes;
    for (const worker of this.poolOf.keys()) {
      if (worker.memoryBytes <= budget) continue;
      const size = formatBytes(worker.memoryBytes);
      worker.retire(ColdReason.EVICTED, `its last worker took ${size}, which is more than all of workers.memory`);
      void this.disposeIfDone(worker);
    }
    while (this.memoryInUse() > budget && this.evictOne(this.poolOf.keys()));
  }

  private async upkeep(): Promise<void> {
    const now = performance.now();
    const workers = [...this.poolOf.keys()];
    for (const worker of workers) {
      const { idleTimeoutMs } = this.limits;
      const limit =
        worker.spec.key.invocationId === undefined ? idleTimeoutMs : Math.min(END_OF_BUILD_MS, idleTimeoutMs);
      if (worker.active > 0 || now - worker.lastUsedAt < limit) continue;
      worker.retire(ColdReason.EVICTED, `its last worker was stopped after ${formatDuration(limit)} without a request`);
      void this.disposeIfDone(worker);
    }
    const mayHaveGrown = (worker: Worker): boolean =>
      worker.active > 0 || now - worker.lastUsedAt < 10 * UPKEEP_INTERVAL_MS;
    await Promise.all(workers.filter(mayHaveGrown).map((worker) => worker.measure()));
    this.keepWithinBudget();
  }

  private disposeIfDone(worker: Worker): Promise<void> | undefined {
    const pool = this.poolOf.get(worker);
    if (pool && worker.retirement && worker.active === 0 && !this.disposals.has(worker)) {
      this.disposals.set(worker, this.dispose(worker, pool));
    }
    return this.disposals.get(worker);
  }

  private async dispose(worker: Worker, pool: KeyPool): Promise<void> {
    await worker.dispose().catch((error: unknown) => this.parts.log.warn({ err: error }, "cannot clean up a worker"));
    pool.remove(worker);
    this.poolOf.delete(worker);
    this.disposals.delete(worker);
    this.changes.notify();
  }
}

/** A worker that is meant to be replaced must start afresh, and a connection to another machine cannot be saved. */
function usesSnapshots({ key, settings }: WorkerPlan): boolean {
  const { snapshots = true, maxRequests, quitAfterBuild } = settings;
  return snapshots && maxRequests === undefined && !quitAfterBuild && !asksForNetwork(key.platform);
}
