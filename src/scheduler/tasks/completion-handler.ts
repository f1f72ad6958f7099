import { randomUUID } from "node:crypto";
import { Code } from "../../base/errors.js";
import type { Log } from "../../base/log.js";
import { millisOf } from "../../base/time.js";
import type { Assignment } from "../../jobs/job.js";
import { isReusable, successOf } from "../../reapi/action-result.js";
import type { ExecuteResponse } from "../../reapi/wire/messages.js";
import type { ActionCache } from "../../storage/action-cache/action-cache.js";
import type { Fleet } from "../executors/fleet.js";
import type { Outcome } from "../size-class/action-stats.js";
import type { Attempt, SizeClassAnalyzer } from "../size-class/analyzer.js";
import type { TaskBoard } from "./task-board.js";
import { assignmentOf, finishedWith, type TaskRecord } from "./task-record.js";

/** No size class would mend these. */
const CLIENTS_FAULTS: readonly unknown[] = [Code.INVALID_ARGUMENT, Code.FAILED_PRECONDITION];

export interface CompletionParts {
  readonly board: TaskBoard;
  readonly fleet: Fleet;
  readonly analyzer: SizeClassAnalyzer;
  readonly actionCache: ActionCache;
  readonly maxBackgroundTasks: number;
  readonly log: Log;
  /** Hears of every run on this server's executors, also one that is retried. */
  onRun(action: Assignment, response: ExecuteResponse): void;
}

/** What follows a run: a retry on a larger executor, or the result's way to the cache and the clients. */
export class CompletionHandler {
  private readonly background = new Set<string>();

  constructor(private readonly parts: CompletionParts) {
    parts.board.observe((id, task) => {
      if (task?.attempt.isBackground && task.response === undefined) this.background.add(id);
      else this.background.delete(id);
    });
  }

  async complete(task: TaskRecord, response: ExecuteResponse): Promise<void> {
    const { board, fleet, analyzer, actionCache, log } = this.parts;
    const settle = (change: Partial<TaskRecord>): Promise<unknown> =>
      board.update(task.id, (current) => (current.lease?.id === task.lease?.id ? change : undefined));
    try {
      this.parts.onRun(assignmentOf(task), response);
    } catch (error) {
      log.warn({ err: error }, "cannot report a run");
    }
    const outcome = outcomeOf(response, task.attempt);
    const next = outcome && (await analyzer.after(task.attempt, outcome, fleet.sizeClassesFor(task)));
    if (next && !next.isBackground) {
      await settle({ attempt: next, lease: undefined, isClosed: undefined });
      return;
    }
    const result = task.doNotCache ? undefined : successOf(response);
    if (result && isReusable(result, task.needsOutputs ?? false))
      await actionCache
        .put(assignmentOf(task), result)
        .catch((error: unknown) => log.warn({ err: error }, "cannot cache a result"));
    if (response.status?.code === Code.INTERNAL) log.warn({ action: task.action[0] }, response.status.message ?? "");
    await settle(finishedWith(response));
    if (next) await this.learnInBackground(task, next);
  }

  /** An action that must not be cached may have side effects, so it is never run just to learn. A lazy one has lost its client. */
  private async learnInBackground(task: TaskRecord, attempt: Attempt): Promise<void> {
    if (task.doNotCache || task.server || this.background.size >= this.parts.maxBackgroundTasks) return;
    const fresh = {
      id: randomUUID(),
      revision: 0,
      losses: 0,
      lease: undefined,
      operations: {},
      queuedAtMs: Date.now(),
    };
    await this.parts.board.create({ ...task, ...fresh, attempt, doNotCache: true, priority: Number.MAX_SAFE_INTEGER });
  }
}

function outcomeOf(response: ExecuteResponse, attempt: Attempt): Outcome | undefined {
  const metadata = successOf(response) && (response.result?.executionMetadata ?? {});
  if (metadata) {
    const elapsedMs =
      millisOf(metadata.executionCompletedTimestamp ?? {}) - millisOf(metadata.executionStartTimestamp ?? {});
    return {
      succeededInMs: metadata.virtualExecutionDuration ? millisOf(metadata.virtualExecutionDuration) : elapsedMs,
    };
  }
  if (response.status?.code === Code.DEADLINE_EXCEEDED) return { timedOutAfterMs: attempt.timeoutMs };
  return CLIENTS_FAULTS.includes(response.status?.code) ? undefined : { failed: true };
}
