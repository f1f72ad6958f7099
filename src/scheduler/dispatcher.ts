import type { ExecutorLink, Job } from "../reapi/job.js";
import type { ExecuteResponse } from "../reapi/messages.js";
import type { Platform } from "../reapi/platform.js";
import { statusOf } from "../reapi/status.js";
import { Heap } from "./heap.js";
import { satisfies, unmatchable } from "./matching.js";

/** One execution of a job, which any number of operations may be waiting for. */
export interface Task {
  readonly job: Job;
  readonly requirements: Platform;
  /** Lower runs sooner. */
  priority: number;
  onStart(): void;
  onEnd(response: ExecuteResponse): void;
}

interface Queue {
  readonly requirements: Platform;
  readonly tasks: Heap<Task>;
}

/** Holds tasks until an executor that matches them has a free slot. */
export class Dispatcher {
  private readonly busySlots = new Map<ExecutorLink, number>();
  /** One for each set of requirements, so that a task that must wait blocks no other kind. */
  private readonly queues = new Map<string, Queue>();
  private readonly arrivals = new Map<Task, number>();
  private readonly running = new Map<Task, { readonly stop: AbortController; readonly ended: Promise<void> }>();
  private lastArrival = 0;

  get queued(): number {
    return this.arrivals.size;
  }

  addExecutor(executor: ExecutorLink): void {
    this.busySlots.set(executor, 0);
    this.dispatch();
  }

  /** Throws if no executor could ever run a task with these requirements. */
  checkMatch(requirements: Platform): void {
    const offers = [...this.busySlots.keys()].map((executor) => executor.platform);
    if (!offers.some((offered) => satisfies(offered, requirements))) throw unmatchable(requirements, offers);
  }

  submit(task: Task): void {
    const { requirements } = task;
    const queue = this.queueOf(task) ?? {
      requirements,
      tasks: new Heap<Task>((left, right) => this.precedes(left, right)),
    };
    this.queues.set(JSON.stringify(requirements), queue);
    this.arrivals.set(task, ++this.lastArrival);
    queue.tasks.put(task);
    this.dispatch();
  }

  hasten(task: Task, priority: number): void {
    task.priority = Math.min(task.priority, priority);
    if (this.arrivals.has(task)) this.queueOf(task)?.tasks.put(task);
  }

  cancel(task: Task, reason: Error): void {
    if (this.dequeue(task)) task.onEnd({ status: statusOf(reason) });
    else this.running.get(task)?.stop.abort(reason);
  }

  /** Settles when every slot is free. */
  async cancelAll(reason: Error): Promise<void> {
    for (const task of [...this.arrivals.keys(), ...this.running.keys()]) this.cancel(task, reason);
    await Promise.all([...this.running.values()].map(({ ended }) => ended));
  }

  private dispatch(): void {
    for (const executor of this.busySlots.keys()) {
      while ((this.busySlots.get(executor) ?? 0) < executor.slots) {
        const task = this.nextFor(executor);
        if (!task) break;
        this.start(task, executor);
      }
    }
  }

  private nextFor(executor: ExecutorLink): Task | undefined {
    let best: Task | undefined;
    for (const { requirements, tasks } of this.queues.values()) {
      const head = tasks.peek();
      if (head && satisfies(executor.platform, requirements) && (!best || this.precedes(head, best))) best = head;
    }
    return best;
  }

  private start(task: Task, executor: ExecutorLink): void {
    this.dequeue(task);
    this.occupy(executor, 1);
    task.onStart();
    const stop = new AbortController();
    const ended = executor
      .run(task.job, stop.signal)
      .catch((error: unknown) => ({ status: statusOf(error) }))
      .then((response) => {
        this.running.delete(task);
        this.occupy(executor, -1);
        task.onEnd(stop.signal.aborted ? { status: statusOf(stop.signal.reason) } : response);
        this.dispatch();
      });
    this.running.set(task, { stop, ended });
  }

  private dequeue(task: Task): boolean {
    const queue = this.queueOf(task);
    if (!queue?.tasks.remove(task)) return false;
    this.arrivals.delete(task);
    if (queue.tasks.size === 0) this.queues.delete(JSON.stringify(task.requirements));
    return true;
  }

  private occupy(executor: ExecutorLink, slots: number): void {
    this.busySlots.set(executor, (this.busySlots.get(executor) ?? 0) + slots);
  }

  private queueOf(task: Task): Queue | undefined {
    return this.queues.get(JSON.stringify(task.requirements));
  }

  private precedes(left: Task, right: Task): boolean {
    if (left.priority !== right.priority) return left.priority < right.priority;
    return (this.arrivals.get(left) ?? 0) < (this.arrivals.get(right) ?? 0);
  }
}
