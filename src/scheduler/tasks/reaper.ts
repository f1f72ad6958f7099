import { pace } from "../../base/async/pace.js";
import { statusOf } from "../../reapi/status.js";
import type { Fleet } from "../executors/fleet.js";
import type { Matcher } from "../executors/matching.js";
import type { SchedulerState } from "../state/scheduler-state.js";
import { afterLoss, type Leases } from "./leases.js";
import { type Operations, withoutOperation } from "./operations.js";
import type { TaskBoard } from "./task-board.js";
import { finishedWith, type TaskRecord } from "./task-record.js";

/** Time for a server to write its record again after Redis has restarted. */
const LEASE_GRACE_MS = 3000;

export interface ReaperParts {
  readonly serverId: string;
  readonly state: SchedulerState;
  readonly board: TaskBoard;
  readonly fleet: Fleet;
  readonly leases: Leases;
  readonly operations: Operations;
  readonly matcher: Matcher;
  readonly abandonAfterMs: number;
  readonly waitForExecutorMs: number;
}

/** Something wrong with a task that may yet put itself right. */
interface Problem {
  readonly key: string;
  readonly graceMs: number;
  remedy(task: TaskRecord): Partial<TaskRecord> | undefined;
}

/** Finds the tasks whose client, server or executor has gone. Every server does so, and the first one's change counts. */
export class Reaper {
  /** When each trouble was first seen, by this server's own clock. */
  private firstSeen = new Map<string, number>();

  constructor(private readonly parts: ReaperParts) {}

  async sweep(): Promise<void> {
    const stillSeen = new Map<string, number>();
    const isAlive = await this.livenessOfServers();
    const classesOf = memoized((task) => this.parts.fleet.sizeClassesFor(task));
    for (const task of [...this.parts.board.live.values()]) {
      for (const { key, graceMs, remedy } of this.problemsOf(task, isAlive, classesOf)) {
        const since = this.firstSeen.get(`${task.id} ${key}`) ?? performance.now();
        if (performance.now() - since >= graceMs) await this.parts.board.update(task.id, remedy);
        else stillSeen.set(`${task.id} ${key}`, since);
      }
      await pace();
    }
    this.firstSeen = stillSeen;
  }

  private *problemsOf(
    task: TaskRecord,
    isAlive: (server: string) => boolean,
    classesOf: (task: TaskRecord) => number[],
  ): Iterable<Problem> {
    const { serverId, leases, operations, matcher, fleet, abandonAfterMs, waitForExecutorMs } = this.parts;
    for (const [operationId, { server, polls, isCancelled }] of Object.entries(task.operations)) {
      if (isCancelled || (server === serverId ? operations.isWatched(task.id, operationId) : server && isAlive(server)))
        continue;
      const isUnchanged = (now: TaskRecord): boolean =>
        JSON.stringify(now.operations[operationId]) === JSON.stringify(task.operations[operationId]);
      yield {
        key: `${operationId} ${polls}`,
        graceMs: abandonAfterMs,
        remedy: (now) => (isUnchanged(now) ? withoutOperation(now, operationId) : undefined),
      };
    }

    const { lease, attempt } = task;
    if (lease) {
      const isHeld = lease.server === serverId ? leases.holds(lease.id) : isAlive(lease.server);
      if (!isHeld) yield { key: lease.id, graceMs: LEASE_GRACE_MS, remedy: (now) => afterLoss(now, lease.id) };
      return;
    }
    const sizeClasses = classesOf(task);
    if (sizeClasses.includes(attempt.sizeClass)) return;
    const whileQueued =
      (change: () => Partial<TaskRecord>): Problem["remedy"] =>
      (now) =>
        now.lease ? undefined : change();
    if (sizeClasses.length > 0) {
      // Its class has gone, or it was queued before any executor had joined.
      const moved = {
        ...attempt,
        sizeClass: sizeClasses.find((it) => it > attempt.sizeClass) ?? Math.max(...sizeClasses),
      };
      yield { key: "size class", graceMs: 0, remedy: whileQueued(() => ({ attempt: moved })) };
    } else {
      const fail = (): Partial<TaskRecord> =>
        finishedWith({ status: statusOf(matcher.unmatchable(task, fleet.profiles(task))) });
      yield { key: "unmatched", graceMs: waitForExecutorMs, remedy: whileQueued(fail) };
    }
  }

  /** A server that has been quiet is gone only if its record has expired. */
  private async livenessOfServers(): Promise<(server: string) => boolean> {
    const { board, fleet, state, serverId } = this.parts;
    const quiet = new Set<string>();
    for (const { lease, operations } of board.live.values()) {
      for (const holder of [lease, ...Object.values(operations)]) {
        if (holder?.server && holder.server !== serverId && !fleet.hasHeardFrom(holder.server))
          quiet.add(holder.server);
      }
    }
    for (const server of [...quiet]) if (await state.servers.get(server)) quiet.delete(server);
    return (server) => !quiet.has(server);
  }
}

function memoized(compute: (task: TaskRecord) => number[]): (task: TaskRecord) => number[] {
  const known = new Map<string, number[]>();
  return (task) => {
    const key = JSON.stringify([task.instanceName, task.requirements, task.server]);
    const value = known.get(key) ?? compute(task);
    known.set(key, value);
    return value;
  };
}
