import { randomUUID } from "node:crypto";
import { setMaxListeners } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { onAbort } from "../base/async/abort.js";
import { Code, HearthError, messageOf } from "../base/errors.js";
import type { ExecutorLink } from "../jobs/executor-link.js";
import type { LazyClient } from "../jobs/lazy-client.js";
import type { Pins } from "../storage/pins.js";
import { Dispatcher } from "./dispatch/dispatcher.js";
import { Fleet } from "./executors/fleet.js";
import { PopularKeys } from "./executors/popular-keys.js";
import { type ExecutionRequest, Intake, type IntakeParts } from "./intake/intake.js";
import { CompletionHandler, type CompletionParts } from "./tasks/completion-handler.js";
import { Leases } from "./tasks/leases.js";
import { type OperationState, Operations } from "./tasks/operations.js";
import { Reaper, type ReaperParts } from "./tasks/reaper.js";
import { TaskBoard } from "./tasks/task-board.js";
import { blobsOf, type TaskRecord } from "./tasks/task-record.js";

const UPKEEP_INTERVAL_MS = 1000;

export type SchedulerOptions = Pick<
  IntakeParts,
  "admission" | "matcher" | "maxOperations" | "hintsFor" | "twoPhase" | "directories"
> &
  Omit<CompletionParts, "board" | "fleet"> &
  Pick<ReaperParts, "state" | "abandonAfterMs" | "waitForExecutorMs"> & {
    readonly pins: Pins;
    /** Unless executors are expected, an action that none of those present can run fails at once. */
    readonly expectsExecutors: boolean;
  };

/** An executor's place in the farm. */
export interface Membership {
  /** One that drains gets no more work. Settles when the tasks that it has now are done with. */
  setDraining(isDraining: boolean): Promise<void>;
  /** Its tasks are queued again. */
  leave(): Promise<void>;
}

/** One server's part of the farm: it wires the scheduler's parts together, and keeps them in step with the tasks. */
export class Scheduler {
  readonly board: TaskBoard;
  readonly operations: Operations;
  readonly fleet: Fleet;
  private readonly dispatcher: Dispatcher;
  private readonly leases: Leases;
  private readonly intake: Intake;
  private readonly popularKeys = new PopularKeys();
  private readonly releases = new Map<string, () => void>();
  private readonly clients = new Map<string, LazyClient>();
  private readonly closing = new AbortController();
  private executorsEverJoined = 0;

  static async start(options: SchedulerOptions): Promise<Scheduler> {
    const serverId = randomUUID();
    const scheduler = new Scheduler(options, serverId);
    const { board, fleet, leases, operations } = scheduler;
    await Promise.all([board.start(), fleet.start(), fleet.heartbeat()]);
    const reaper = new Reaper({ ...options, serverId, board, fleet, leases, operations });
    void scheduler.keepUp(() => fleet.heartbeat(), UPKEEP_INTERVAL_MS);
    void scheduler.keepUp(() => reaper.sweep(), Math.min(UPKEEP_INTERVAL_MS, options.abandonAfterMs));
    return scheduler;
  }

  private constructor(
    private readonly options: SchedulerOptions,
    private readonly serverId: string,
  ) {
    const { state, matcher, log } = options;
    const board = new TaskBoard(state.tasks);
    const dispatcher = new Dispatcher({
      canRun: (executor, needs) => matcher.canRun(executor, needs),
      start: (taskId, executorId, free) => this.startTask(taskId, executorId, free),
      now: () => performance.now(),
      // A timer may fire a little before its time by that clock.
      after: (millis, callback) => void setTimeout(callback, millis + 2).unref(),
    });
    const fleet = new Fleet({ serverId, servers: state.servers, dispatcher, matcher });
    const completion = new CompletionHandler({ ...options, board, fleet });
    const mayGrow = (): boolean =>
      options.expectsExecutors || this.executorsEverJoined > 1 || fleet.profiles().length === 0;
    [this.board, this.dispatcher, this.fleet] = [board, dispatcher, fleet];
    this.operations = new Operations(board, serverId);
    this.leases = new Leases({
      serverId,
      board,
      fleet,
      log,
      clients: this.clients,
      complete: (task, response) => completion.complete(task, response),
    });
    this.intake = new Intake({
      ...options,
      serverId,
      board,
      fleet,
      merges: state.merges,
      clients: this.clients,
      mayGrow,
    });
    board.observe((id, task) => this.follow(id, task));
    // Every waiting client listens to it.
    setMaxListeners(0, this.closing.signal);
  }

  join(link: ExecutorLink): Membership {
    const member = this.fleet.add(link);
    this.executorsEverJoined++;
    link.prewarm(this.popularKeys.mostWanted((needs) => this.options.matcher.canRun(link, needs)));
    return {
      setDraining: (isDraining): Promise<void> => {
        member.isDraining = isDraining;
        this.fleet.refresh(member);
        return this.leases.ended(member);
      },
      leave: (): Promise<void> => {
        this.fleet.remove(member);
        return this.leases.revoke(member);
      },
    };
  }

  async *execute(request: ExecutionRequest, signal: AbortSignal): AsyncIterable<OperationState> {
    this.closing.signal.throwIfAborted();
    yield* this.wait(await this.intake.open(request, signal), signal);
  }

  async *wait(name: string, signal: AbortSignal): AsyncIterable<OperationState> {
    const either = new AbortController();
    const forget = [signal, this.closing.signal].map((source) => onAbort(source, () => either.abort(source.reason)));
    try {
      yield* this.operations.watch(name, either.signal);
    } finally {
      for (const stopListening of forget) stopListening();
    }
  }

  /** Tells this server's clients to retry, and hands its executors' tasks back to the farm. */
  async close(): Promise<void> {
    this.closing.abort(new HearthError(Code.UNAVAILABLE, "Hearth is shutting down. Retry."));
    const members = [...this.fleet.members.values()];
    for (const member of members) this.fleet.remove(member);
    await Promise.all(members.map((member) => this.leases.revoke(member)));
  }

  private startTask(taskId: string, executorId: string, free: () => void): void {
    const member = this.fleet.members.get(executorId);
    if (member) this.leases.start(taskId, member, { free, onEnd: () => this.offer(taskId) });
  }

  private follow(id: string, task: TaskRecord | undefined): void {
    this.offer(id);
    if (task && task.response === undefined) {
      if (!this.releases.has(id)) this.releases.set(id, this.options.pins.pin(blobsOf(task)));
      return;
    }
    this.releases.get(id)?.();
    this.releases.delete(id);
    this.clients.delete(id);
    if (task) this.popularKeys.note(task);
  }

  /** The dispatcher has exactly the tasks that are queued, and that this server is not claiming already. */
  private offer(id: string): void {
    const task = this.board.live.get(id);
    if (!task || task.lease || (task.server ?? this.serverId) !== this.serverId || this.leases.isClaiming(id)) {
      this.dispatcher.withdraw(id);
      return;
    }
    const { instanceName, requirements, priority, affinity, origin, attempt } = task;
    const needs = { instanceName, requirements, sizeClass: attempt.sizeClass };
    this.dispatcher.submit({ id, needs, priority, affinity, flow: origin.invocationId });
  }

  private async keepUp(chore: () => Promise<void>, intervalMs: number): Promise<void> {
    for (let hasFailed = false; !this.closing.signal.aborted; await sleep(intervalMs, undefined, { ref: false })) {
      try {
        await chore();
        hasFailed = false;
      } catch (error) {
        if (!hasFailed) this.options.log.warn({ error: messageOf(error) }, "the scheduler's upkeep is failing");
        hasFailed = true;
      }
    }
  }
}
