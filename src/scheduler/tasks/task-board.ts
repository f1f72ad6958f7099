import { setTimeout as sleep } from "node:timers/promises";
import { LRUCache } from "lru-cache";
import { Code, HearthError, hasCode } from "../../base/errors.js";
import type { Table } from "../state/table.js";
import type { TaskRecord } from "./task-record.js";

const PATIENCE_MS = 60_000;

/** `task` is absent if the state has lost it. */
export type TaskObserver = (id: string, task: TaskRecord | undefined) => void;

/** This server's copy of the unfinished tasks, which follows the shared state. */
export class TaskBoard {
  readonly live = new Map<string, TaskRecord>();
  /** A late notice of an earlier revision must not bring one of these back. */
  private readonly finished = new LRUCache<string, true>({ max: 20_000 });
  private readonly observers: TaskObserver[] = [];

  constructor(
    private readonly table: Table<TaskRecord>,
    private readonly maxTasks: number,
  ) {}

  observe(observer: TaskObserver): void {
    this.observers.push(observer);
  }

  start(): Promise<void> {
    return this.table.follow({
      changed: (_, task) => this.apply(task),
      reset: (tasks) => {
        this.finished.clear();
        // Where the snapshot is not ahead and differs, the task may have been written while it was read.
        const doubtful = [...this.live.values()].filter((own) => {
          const stored = tasks.get(own.id);
          return !stored || (stored.revision <= own.revision && JSON.stringify(stored) !== JSON.stringify(own));
        });
        for (const task of tasks.values()) if (task.response === undefined || this.live.has(task.id)) this.apply(task);
        // A failure means a lost connection, and so another reset.
        for (const task of doubtful) this.reload(task).catch(() => {});
      },
    });
  }

  /** One that this copy has missed is followed from now on. */
  async get(id: string): Promise<TaskRecord | undefined> {
    const task = this.live.get(id) ?? (await this.table.get(id));
    if (task && task.response === undefined) this.apply(task);
    return task;
  }

  /** Refuses an unfinished task if the farm has as many as it may. */
  async create(task: TaskRecord): Promise<TaskRecord> {
    const isFull = task.response === undefined && this.live.size >= this.maxTasks;
    if (isFull || !(await this.table.insert(task.id, task, this.maxTasks)))
      throw new HearthError(Code.RESOURCE_EXHAUSTED, `${this.maxTasks} actions are waiting already. Retry later.`);
    this.apply(task);
    return task;
  }

  /** Changes an unfinished task atomically. `change` gives the new fields, or nothing to leave it as it is. */
  async update(
    id: string,
    change: (task: TaskRecord) => Partial<TaskRecord> | undefined,
  ): Promise<TaskRecord | undefined> {
    const before = this.live.get(id);
    const stored = await this.table.update(id, (task) => {
      const fields = task && task.response === undefined ? change(task) : undefined;
      return task && fields && { ...task, ...fields, revision: task.revision + 1 };
    });
    // This copy was made before the state was read, so if it is ahead, the state has gone back.
    if (before && before === this.live.get(id) && (stored?.revision ?? -1) < before.revision) this.set(id, stored);
    else if (stored) this.apply(stored);
    return stored;
  }

  /** For a change that stands for finished work, which is worth waiting through a long outage of Redis for. */
  async updatePatiently(
    id: string,
    change: (task: TaskRecord) => Partial<TaskRecord> | undefined,
  ): Promise<TaskRecord | undefined> {
    for (const deadline = performance.now() + PATIENCE_MS; ; await sleep(500)) {
      try {
        return await this.update(id, change);
      } catch (error) {
        if (!hasCode(error, Code.UNAVAILABLE) || performance.now() > deadline) throw error;
      }
    }
  }

  /** Redis may have restarted empty, or failed over to a replica that lagged. Then its word counts, not this copy's. */
  private async reload(own: TaskRecord): Promise<void> {
    const stored = await this.table.get(own.id);
    if (this.live.get(own.id) === own) this.set(own.id, stored);
  }

  private apply(task: TaskRecord): void {
    if (!this.finished.has(task.id) && task.revision > (this.live.get(task.id)?.revision ?? -1))
      this.set(task.id, task);
  }

  private set(id: string, task: TaskRecord | undefined): void {
    if (task && task.response === undefined) this.live.set(id, task);
    else this.live.delete(id);
    if (task?.response !== undefined) this.finished.set(id, true);
    for (const observer of this.observers) observer(id, task);
  }
}
