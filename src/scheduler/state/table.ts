import type { ExecutorProfile, WarmKey } from "../../reapi/job.js";
import type { ActionStats } from "../size-class/action-stats.js";
import type { TaskRecord } from "../task-record.js";

export interface TableListener<Value> {
  changed(key: string, value: Value): void;
  /** Changes may have been missed, as after a lost connection. This is all that there is now. */
  reset(values: ReadonlyMap<string, Value>): void;
}

/** JSON values by key, which every server shares. */
export interface Table<Value> {
  get(key: string): Promise<Value | undefined>;
  /**
   * Replaces a value in one atomic step, and gives the value then. `change` may be called
   * more than once; it gives nothing to leave the value as it is.
   */
  update(key: string, change: (current: Value | undefined) => Value | undefined): Promise<Value | undefined>;
  /** Starts with a reset, and then tells of every change, in order, this server's own included. */
  follow(listener: TableListener<Value>): Promise<void>;
}

export interface TableRules<Value> {
  readonly name: string;
  /** How long a value is kept after its last change. Nothing means for ever. */
  lifetimeMs(value: Value): number | undefined;
  /** Other servers follow it. */
  readonly isFollowed: boolean;
}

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
