import { LRUCache } from "lru-cache";
import { quote } from "../../base/errors.js";
import type { Log } from "../../base/log.js";
import type { ActionRunner } from "../../jobs/action-runner.js";
import { addMessage } from "../../jobs/annotate-response.js";
import { AUDIT_FINDING } from "../../jobs/executor-link.js";
import type { ActionId } from "../../reapi/action-id.js";
import { digestKey } from "../../reapi/digest.js";
import type { ExecuteResponse } from "../../reapi/wire/messages.js";
import { listOutputs } from "../../storage/action-cache/list-outputs.js";
import type { BlobStore } from "../../storage/blobs/blob-store.js";
import { differingNames, listOf } from "../cold-reason.js";
import type { WorkerKeyStore } from "../key-store.js";
import type { WorkerPlan } from "../planning/planner.js";
import { shortKey } from "../planning/worker-key.js";
import type { WorkerPools } from "../pool/worker-pools.js";
import type { SnapshotSource } from "../snapshots/snapshot-source.js";
import { explainOneShot, type PlannedResult, type PlannedRunner } from "./planned-runner.js";

const MAX_REMEMBERED_RESULTS = 100_000;
/** No output can have this path. */
const EXIT_STATUS = "/the exit status";

export interface AuditParts {
  /** The share of warm actions to check, from 0 to 1. */
  readonly rate: number;
  readonly oneShot: ActionRunner;
  readonly blobs: BlobStore;
  readonly keyStore: WorkerKeyStore;
  readonly pools: WorkerPools;
  readonly snapshots?: SnapshotSource | undefined;
  readonly log: Log;
  withdraw(action: ActionId): Promise<void>;
}

/**
 * Runs a sample of warm actions again one-shot, to catch a tool that lets one request affect the next.
 * It does so before it answers, so that the result it finds wrong never reaches a client or the cache.
 */
export class Audit implements PlannedRunner {
  /** Warm results that went out unchecked, and are suspect if their key turns out to leak. */
  private readonly unchecked = new LRUCache<string, { keyId: string; action: ActionId }>({
    max: MAX_REMEMBERED_RESULTS,
  });

  constructor(
    private readonly inner: PlannedRunner,
    private readonly parts: AuditParts,
  ) {}

  async run(plan: WorkerPlan, signal: AbortSignal): Promise<PlannedResult> {
    const result = await this.inner.run(plan, signal);
    if (!result.warm || result.response.status?.code || !plan.allowsOneShot || plan.job.doNotCache) return result;

    const { oneShot, keyStore, rate } = this.parts;
    const barredMeanwhile = keyStore.barredBecause(plan.key.id);
    if (barredMeanwhile) return replacement(await oneShot.run(plan.job, signal), barredMeanwhile, plan);
    if (Math.random() < rate) return (await this.check(plan, result.response, signal)) ?? result;

    const { instanceName, actionDigest } = plan.job;
    this.unchecked.set(`${plan.key.id} ${digestKey(actionDigest)}`, {
      keyId: plan.key.id,
      action: { instanceName, actionDigest },
    });
    return result;
  }

  /** Gives the right result if the warm one was wrong. */
  private async check(
    plan: WorkerPlan,
    warm: ExecuteResponse,
    signal: AbortSignal,
  ): Promise<PlannedResult | undefined> {
    const differences = async (left: ExecuteResponse, right: ExecuteResponse): Promise<string[]> =>
      differingNames(await this.describe(left, plan), await this.describe(right, plan));

    const first = await this.parts.oneShot.run(plan.job, signal);
    const suspects = first.status?.code ? [] : await differences(warm, first);
    if (suspects.length === 0) return undefined;

    const second = await this.parts.oneShot.run(plan.job, signal);
    if (second.status?.code) return undefined;
    const unstable = new Set(await differences(first, second));
    const leaked = suspects.filter((path) => !unstable.has(path));
    if (leaked.length === 0 || unstable.has(EXIT_STATUS)) return undefined;

    const names = leaked.map((path) => (path === EXIT_STATUS ? path.slice(1) : quote(path)));
    const reason = `${AUDIT_FINDING}: ${listOf(names)} differed from two one-shot runs`;
    await this.barKey(plan, reason);
    return replacement(first, reason, plan);
  }

  private async describe({ result }: ExecuteResponse, plan: WorkerPlan): Promise<Map<string, string>> {
    // What a failed command leaves behind is never used.
    if (!result || result.exitCode) return new Map([[EXIT_STATUS, "failure"]]);
    return (await listOutputs(result, this.parts.blobs, plan.job.actionDigest.fn)).set(EXIT_STATUS, "success");
  }

  private async barKey({ key, job, label }: WorkerPlan, reason: string): Promise<void> {
    const { keyStore, pools, log, withdraw } = this.parts;
    keyStore.update(key.id, { barred: { reason }, samples: [] });
    await pools.stop(key.id, reason);
    await this.parts.snapshots?.discard(key);
    const suspect = [...this.unchecked.entries()].filter(([, { keyId }]) => keyId === key.id);
    for (const [id] of suspect) this.unchecked.delete(id);
    await Promise.all([job, ...suspect.map(([, { action }]) => action)].map(withdraw));
    await keyStore.flush();
    log.error({ tool: label, key: shortKey(key.id), withdrawn: suspect.length }, reason);
  }
}

function replacement(response: ExecuteResponse, reason: string, plan: WorkerPlan): PlannedResult {
  return {
    response: explainOneShot(addMessage(response, `This ran one-shot, because ${reason}.`), reason, plan),
    warm: false,
  };
}
