import { MiB } from "../../base/units.js";
import type { ExecutorProfile, Session, WarmKey } from "../../jobs/executor-link.js";
import type { ActionStats } from "../size-class/action-stats.js";
import type { TaskRecord } from "../tasks/task-record.js";
import type { Channel, Table, TableRules } from "./table.js";

export interface ExecutorRecord extends ExecutorProfile {
  /** New for each connection. */
  readonly id: string;
  readonly warmKeys: readonly WarmKey[];
  readonly busySlots: number;
  readonly isDraining: boolean;
  /** It has failed actions that others could run, and gets none for a while. */
  readonly isBenched?: boolean;
  readonly session?: Session | undefined;
  /** It answers `hearth workers`. */
  readonly hasAdmin?: boolean;
}

/** What an operator or an audit has decided. Of two decisions, the later counts. */
export interface Decision {
  readonly atMs: number;
  /** Empty once the decision has been taken back. */
  readonly reason: string;
}

interface Tables {
  readonly tasks: Table<TaskRecord>;
  /** The id of the task that an identical action can join. */
  readonly merges: Table<string>;
  /** A record expires unless its server keeps writing it. It lists executors only for servers of the first release. */
  readonly servers: Table<readonly ExecutorRecord[]>;
  readonly stats: Table<ActionStats>;
  /** By worker key. */
  readonly verdicts: Table<Decision>;
  /** By executor name. */
  readonly drains: Table<Decision>;
}

/** All that schedulers share: in this process, or in Redis. */
export interface SchedulerState extends Tables {
  /** Tasks outlive this server. */
  readonly isShared: boolean;
  channel<Message>(name: string): Channel<Message>;
  /** Fails unless the state can be changed and followed now. */
  check(): Promise<void>;
  close(): Promise<void>;
}

export const SERVER_LIFETIME_MS = 10_000;
const FINISHED_TASK_LIFETIME_MS = 10 * 60_000;
const HOUR_MS = 3_600_000;
const DAY_MS = 24 * HOUR_MS;

/** Makes each of the state's tables by its rules. */
export function makeTables(make: <Value>(rules: TableRules<Value>) => Table<Value>): Tables {
  const decisions = { isFollowed: true, lifetimeMs: (): number => 365 * DAY_MS, maxExpiringBytes: MiB };
  return {
    tasks: make<TaskRecord>({
      name: "tasks",
      isFollowed: true,
      lifetimeMs: (task) => (task.response === undefined ? undefined : FINISHED_TASK_LIFETIME_MS),
      maxExpiringBytes: 16 * MiB,
    }),
    merges: make<string>({ name: "merges", isFollowed: false, lifetimeMs: () => HOUR_MS, maxExpiringBytes: 8 * MiB }),
    servers: make<readonly ExecutorRecord[]>({
      name: "servers",
      isFollowed: true,
      lifetimeMs: () => SERVER_LIFETIME_MS,
    }),
    stats: make<ActionStats>({
      name: "stats",
      isFollowed: false,
      lifetimeMs: () => 30 * DAY_MS,
      maxExpiringBytes: 16 * MiB,
    }),
    verdicts: make<Decision>({ name: "verdicts", ...decisions }),
    drains: make<Decision>({ name: "drains", ...decisions }),
  };
}
