import type { ExecutorProfile, WarmKey } from "../../jobs/executor-link.js";
import type { ActionStats } from "../size-class/action-stats.js";
import type { TaskRecord } from "../tasks/task-record.js";
import type { Table, TableRules } from "./table.js";

export interface ExecutorRecord extends ExecutorProfile {
  readonly id: string;
  readonly warmKeys: readonly WarmKey[];
  readonly busySlots: number;
  readonly isDraining: boolean;
}

/** All that schedulers share: in this process, or in Redis. */
export interface SchedulerState {
  readonly tasks: Table<TaskRecord>;
  /** The id of the task that an identical action can join. */
  readonly merges: Table<string>;
  /** Each server's executors. A record expires unless its server keeps writing it. */
  readonly servers: Table<readonly ExecutorRecord[]>;
  readonly stats: Table<ActionStats>;
  close(): Promise<void>;
}

export const SERVER_LIFETIME_MS = 10_000;
const FINISHED_TASK_LIFETIME_MS = 10 * 60_000;
const HOUR_MS = 3_600_000;

/** Makes each of the state's tables by its rules. */
export function makeTables(make: <Value>(rules: TableRules<Value>) => Table<Value>): Omit<SchedulerState, "close"> {
  return {
    tasks: make<TaskRecord>({
      name: "tasks",
      isFollowed: true,
      lifetimeMs: (task) => (task.response === undefined ? undefined : FINISHED_TASK_LIFETIME_MS),
    }),
    merges: make<string>({ name: "merges", isFollowed: false, lifetimeMs: () => HOUR_MS }),
    servers: make<readonly ExecutorRecord[]>({
      name: "servers",
      isFollowed: true,
      lifetimeMs: () => SERVER_LIFETIME_MS,
    }),
    stats: make<ActionStats>({ name: "stats", isFollowed: false, lifetimeMs: () => 30 * 24 * HOUR_MS }),
  };
}
