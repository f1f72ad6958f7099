import { Code, HearthError, invalidArgument, quote } from "../../base/errors.js";
import type { Verdict } from "../../jobs/executor-link.js";
import { AUDIT_FINDING } from "../../jobs/executor-link.js";
import type { hearthV1 } from "../../reapi/wire/messages.js";
import type { WorkerKeyStore } from "../key-store.js";
import type { KeyPool } from "../pool/key-pool.js";
import type { WorkerPools } from "../pool/worker-pools.js";
import type { SnapshotSource } from "../snapshots/snapshot-source.js";

export type PoolReport = hearthV1.Pool.$Properties;
export type WorkerLog = hearthV1.ReadLogsResponse.Log.$Properties;

/** What an operator can see of, and do to, the workers. A key may be given by a prefix. */
export interface WorkerAdmin {
  listPools(): Promise<PoolReport[]>;
  readLogs(key: string): Promise<WorkerLog[]>;
  stopPool(key: string): Promise<void>;
}

export class LocalWorkerAdmin implements WorkerAdmin {
  constructor(
    private readonly pools: WorkerPools,
    private readonly keyStore: WorkerKeyStore,
    private readonly snapshots: SnapshotSource | undefined,
  ) {}

  async listPools(): Promise<PoolReport[]> {
    const reports = new Map(this.pools.list().map((pool) => [pool.known.key.id, reportOf(pool, this.snapshots)]));
    // After a restart a barred key has no pool, but its bar must still be visible and liftable.
    for (const [key] of this.keyStore.entries()) {
      const barredBecause = this.keyStore.barredBecause(key);
      if (barredBecause) reports.set(key, { key, ...reports.get(key), barredBecause });
    }
    return [...reports.values()];
  }

  async readLogs(key: string): Promise<WorkerLog[]> {
    const id = findPool(await this.listPools(), key);
    const pool = this.pools.list().find(({ known }) => known.key.id === id);
    const ended = pool?.lastLog ? [{ workerId: pool.lastLog.workerId, text: pool.lastLog.log.text() }] : [];
    const running = [...(pool?.workers ?? [])].map(({ spec, log }) => ({
      workerId: spec.id,
      running: true,
      text: log.text(),
    }));
    return [...ended, ...running];
  }

  async stopPool(key: string): Promise<void> {
    const pools = await this.listPools();
    const id = findPool(pools, key);
    this.keyStore.forget(id);
    const stopping = this.pools.stop(id, "its workers were stopped on request");
    await this.snapshots?.discard({ id, instanceName: pools.find((pool) => pool.key === id)?.instanceName ?? "" });
    await stopping;
  }

  /** Takes on what an audit has found anywhere in the farm. The bars hold as soon as this returns its promise. */
  async applyVerdicts(verdicts: readonly Verdict[]): Promise<void> {
    const newlyBarred: { key: string; reason: string }[] = [];
    for (const { key, reason } of verdicts) {
      const isBarred = this.keyStore.barredBecause(key ?? "")?.startsWith(AUDIT_FINDING);
      if (key && !reason && isBarred) this.keyStore.forget(key);
      if (!key || !reason || isBarred) continue;
      this.keyStore.update(key, { barred: { reason }, samples: [] });
      newlyBarred.push({ key, reason });
    }
    for (const { key, reason } of newlyBarred) {
      const known = this.pools.list().find((pool) => pool.known.key.id === key)?.known;
      await this.pools.stop(key, reason);
      if (known) await this.snapshots?.discard(known.key);
    }
  }
}

/** Gives the whole key. */
export function findPool(pools: readonly PoolReport[], prefix: string): string {
  const [match, ...others] = new Set(
    pools.map(({ key }) => key ?? "").filter((key) => prefix && key.startsWith(prefix)),
  );
  if (!match)
    throw new HearthError(Code.NOT_FOUND, `no pool has the key ${quote(prefix)}. \`hearth workers\` lists them.`);
  if (others.length > 0)
    throw invalidArgument(`${others.length + 1} keys start with ${quote(prefix)}. Give more of the key.`);
  return match;
}

function reportOf(pool: KeyPool, snapshots: SnapshotSource | undefined): PoolReport {
  const { key, label } = pool.known;
  const snapshot = snapshots?.statusOf(key.id);
  return {
    key: key.id,
    instanceName: key.instanceName,
    tool: label,
    command: [...key.argv],
    multiplexed: key.multiplex || [...pool.workers].some((worker) => worker.takesManyRequests),
    workers: [...pool.workers].map((worker) => ({
      id: worker.spec.id,
      protocol: worker.spec.protocol.name,
      answeredRequests: worker.answered,
      activeRequests: worker.active,
      restored: worker.isRestored,
      memoryBytes: Math.round(worker.memoryBytes),
    })),
    requests: pool.requests,
    warmRequests: pool.warmRequests,
    restoredRequests: pool.restoredRequests,
    snapshotBytes: snapshot?.bytes,
    snapshotFailure: snapshot?.failure,
    timeSavedMs: Math.round(pool.timeSavedMs),
  };
}
