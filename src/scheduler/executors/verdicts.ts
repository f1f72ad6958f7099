import { millisOf } from "../../base/time.js";
import type { ExecutorProfile, Verdict } from "../../jobs/executor-link.js";
import { AUDIT_FINDING } from "../../jobs/executor-link.js";
import type { ActionResult, ExecuteResponse } from "../../reapi/wire/messages.js";
import { hearthV1, unpack } from "../../reapi/wire/messages.js";
import type { ActionCache } from "../../storage/action-cache/action-cache.js";
import type { Decisions } from "../state/decisions.js";
import type { TaskRecord } from "../tasks/task-record.js";

/** The worker keys that an audit has found to leak, on any executor. No warm result of such a key is given out. */
export class Verdicts {
  constructor(private readonly decisions: Decisions) {}

  all(): Verdict[] {
    return [...this.decisions.all].map(([key, { reason }]) => ({ key, reason }));
  }

  observe(observer: (verdict: Verdict) => void): void {
    this.decisions.observe((key) => observer({ key, reason: this.decisions.all.get(key)?.reason }));
  }

  /** An audit replaces the result that it finds wrong, and says why. That is how executors of every release report. */
  async learnFrom({ result, message }: ExecuteResponse, task: TaskRecord, executor: ExecutorProfile): Promise<void> {
    const use = task.affinity ? workerUseOf(result) : undefined;
    if (!use?.explanation.startsWith(AUDIT_FINDING)) return;
    const isFresh = message?.includes(AUDIT_FINDING);
    // An executor with other profiles has its own name for the key. One that serves some instances may bar no other's.
    for (const key of new Set([task.affinity, executor.instances.includes("*") ? use.key : undefined])) {
      const known = key ? this.decisions.all.get(key) : undefined;
      if (key && (!known || (isFresh && !known.reason))) await this.decisions.decide(key, use.explanation);
    }
  }

  async lift(key: string): Promise<void> {
    if (this.decisions.all.get(key)?.reason) await this.decisions.decide(key, "");
  }

  /** The verdict that a result goes against, if any, under its executor's name for the key. */
  against(result: ActionResult | null | undefined, affinity?: string): Verdict | undefined {
    const use = this.decisions.all.size > 0 ? workerUseOf(result) : undefined;
    if (!use?.warm) return undefined;
    const reason = this.decisions.all.get(use.key)?.reason || this.decisions.all.get(affinity ?? "")?.reason;
    return reason ? { key: use.key, reason } : undefined;
  }

  /** Hides the warm results of barred keys. Those from before a bar was lifted stay hidden. */
  guard(inner: ActionCache): ActionCache {
    const isSuspect = (result: ActionResult): boolean => {
      const use = this.decisions.all.size > 0 ? workerUseOf(result) : undefined;
      const verdict = use?.warm ? this.decisions.all.get(use.key) : undefined;
      return (
        verdict !== undefined &&
        (verdict.reason !== "" || millisOf(result.executionMetadata?.workerStartTimestamp ?? {}) <= verdict.atMs)
      );
    };
    return {
      async get(action): Promise<ActionResult | undefined> {
        const result = await inner.get(action);
        return result && !isSuspect(result) ? result : undefined;
      },
      put: (action, result) => inner.put(action, result),
      remove: (action) => inner.remove(action),
    };
  }
}

function workerUseOf(result: ActionResult | null | undefined): hearthV1.WorkerUse | undefined {
  return unpack(hearthV1.WorkerUse, result?.executionMetadata?.auxiliaryMetadata);
}
