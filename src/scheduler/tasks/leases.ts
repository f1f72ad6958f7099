import { randomUUID } from "node:crypto";
import { Code, HearthError } from "../../base/errors.js";
import type { Log } from "../../base/log.js";
import type { LazyClient } from "../../jobs/lazy-client.js";
import { statusOf } from "../../reapi/status.js";
import type { ExecuteResponse } from "../../reapi/wire/messages.js";
import type { Fleet, Member } from "../executors/fleet.js";
import type { TaskBoard } from "./task-board.js";
import { assignmentOf, finishedWith, type TaskRecord } from "./task-record.js";

/** An action that keeps killing its executors must not take the farm down one machine at a time. */
const MAX_LOSSES = 3;

export interface LeaseParts {
  readonly serverId: string;
  readonly board: TaskBoard;
  readonly fleet: Fleet;
  readonly log: Log;
  /** By task. */
  readonly clients: ReadonlyMap<string, LazyClient>;
  /** Deals with the response of a lease that the task still names. */
  complete(task: TaskRecord, response: ExecuteResponse): Promise<void>;
}

interface HeldLease {
  readonly taskId: string;
  readonly member: Member;
  readonly stop: AbortController;
  /** Until then the task's record cannot be expected to name the lease. */
  isGranted: boolean;
  ended?: Promise<void>;
}

/** The change that queues a task again after its executor was lost, or fails it if that has happened too often. */
export function afterLoss(task: TaskRecord, leaseId: string): Partial<TaskRecord> | undefined {
  if (task.lease?.id !== leaseId) return undefined;
  if (task.losses < MAX_LOSSES) return { lease: undefined, isClosed: undefined, losses: task.losses + 1 };
  const message = `the action has lost its executor ${task.losses + 1} times, and may be what ends them`;
  return finishedWith({ status: statusOf(new HearthError(Code.FAILED_PRECONDITION, message)) });
}

/** Runs tasks on this server's executors. Servers race for a task, and the shared state says who has won. */
export class Leases {
  private readonly held = new Map<string, HeldLease>();
  private readonly leaseOfTask = new Map<string, string>();

  constructor(private readonly parts: LeaseParts) {
    parts.board.observe((taskId, task) => {
      const leaseId = this.leaseOfTask.get(taskId);
      const held = leaseId === task?.lease?.id ? undefined : this.held.get(leaseId ?? "");
      if (held?.isGranted) held.stop.abort(new HearthError(Code.CANCELLED, "no client waits for this run any more"));
    });
  }

  holds(leaseId: string): boolean {
    return this.held.has(leaseId);
  }

  isClaiming(taskId: string): boolean {
    return this.held.get(this.leaseOfTask.get(taskId) ?? "")?.isGranted === false;
  }

  /** `onEnd` is called when this server has no more to do with the task, for now. */
  start(taskId: string, member: Member, { free, onEnd }: { free(): void; onEnd(): void }): void {
    const leaseId = randomUUID();
    const held: HeldLease = { taskId, member, stop: new AbortController(), isGranted: false };
    this.held.set(leaseId, held);
    this.leaseOfTask.set(taskId, leaseId);
    held.ended = this.run(leaseId, held, free)
      .catch((error: unknown) => this.parts.log.warn({ err: error }, "cannot record a run; it will be repeated"))
      .finally(() => {
        this.held.delete(leaseId);
        if (this.leaseOfTask.get(taskId) === leaseId) this.leaseOfTask.delete(taskId);
        onEnd();
      });
  }

  /** Queues the executor's tasks again. Whatever it still answers is ignored. */
  revoke(member: Member): Promise<void> {
    for (const { stop } of this.heldBy(member)) stop.abort(new HearthError(Code.UNAVAILABLE, "the executor has left"));
    return this.ended(member);
  }

  async ended(member: Member): Promise<void> {
    await Promise.allSettled(this.heldBy(member).map(({ ended }) => ended));
  }

  private heldBy(member: Member): HeldLease[] {
    return [...this.held.values()].filter((held) => held.member === member);
  }

  private async run(leaseId: string, held: HeldLease, free: () => void): Promise<void> {
    const { board, fleet, serverId, complete } = this.parts;
    const { taskId, member, stop } = held;
    const lease = { id: leaseId, server: serverId };
    let response: ExecuteResponse | undefined;
    member.busySlots++;
    try {
      // Not in the dispatcher's own call, which must return before it hears of any change.
      await Promise.resolve();
      await board.update(taskId, (task) => (task.lease ? undefined : { lease }));
      const task = board.live.get(taskId);
      if (task?.lease?.id !== leaseId) return;
      held.isGranted = true;
      if (!stop.signal.aborted)
        response = await member.link
          .run({ ...assignmentOf(task), client: this.parts.clients.get(taskId) }, stop.signal)
          .catch((error: unknown) => ({ status: statusOf(error) }));
    } finally {
      member.busySlots--;
      fleet.refresh(member);
      free();
    }
    if (!response || stop.signal.aborted) {
      await board.update(taskId, (task) => afterLoss(task, leaseId));
      return;
    }
    const task = await board.update(taskId, (current) =>
      current.lease?.id === leaseId ? { isClosed: true } : undefined,
    );
    if (task?.lease?.id === leaseId) await complete(task, response);
  }
}
