import { LRUCache } from "lru-cache";
import { toSample } from "../../jobs/action-sample.js";
import { successOf } from "../../reapi/action-result.js";
import { hearthV1, unpack } from "../../reapi/wire/messages.js";
import { assignmentOf, responseOf, type TaskRecord } from "../tasks/task-record.js";
import type { Needs } from "./matching.js";

const MAX_KEYS = 200;
const KEYS_PER_EXECUTOR = 4;
const SAMPLES_PER_KEY = 16;
const POPULARITY_LASTS_MS = 3_600_000;

interface PopularKey extends Needs {
  readonly key: string;
  readonly protocol: string;
  readonly requests: number;
  readonly samples: hearthV1.ActionSample.$Properties[];
}

/** The worker keys that the farm has used lately, with which an executor that joins is prewarmed. */
export class PopularKeys {
  private readonly keys = new LRUCache<string, PopularKey>({ max: MAX_KEYS, ttl: POPULARITY_LASTS_MS });

  note(task: TaskRecord): void {
    const response = task.affinity && !task.doNotCache ? responseOf(task) : undefined;
    const use = response && unpack(hearthV1.WorkerUse, successOf(response)?.executionMetadata?.auxiliaryMetadata);
    if (!use?.protocol || response?.cachedResult) return;
    const { instanceName, requirements, origin } = task;
    const sample = toSample(assignmentOf(task), origin.mnemonic);
    const { requests = 0, samples = [] } = this.keys.get(use.key) ?? {};
    const latest = [sample, ...samples].slice(0, SAMPLES_PER_KEY);
    this.keys.set(use.key, {
      key: use.key,
      protocol: use.protocol,
      instanceName,
      requirements,
      requests: requests + 1,
      samples: latest,
    });
  }

  mostWanted(canRun: (needs: Needs) => boolean): hearthV1.KeyInDemand.$Properties[] {
    return [...this.keys.values()]
      .filter(canRun)
      .sort((left, right) => right.requests - left.requests)
      .slice(0, KEYS_PER_EXECUTOR);
  }
}
