import { LRUCache } from "lru-cache";
import type { Table } from "../state/table.js";
import type { TaskRecord } from "./task-record.js";

/** `task` is absent if the state has lost it. */
export type TaskObserver = (id: string, task: TaskRecord | undefined) => void;

/** This server's copy of the unfinished tasks, which follows the shared state. */
export class TaskBoard {
  readonly live = new Map<string, TaskRecord>();
  /** A late notice of an earlier revision must not bring one of these back. */
  private readonly finished = new LRUCache<string, true>({ max: 20_000 });
  private readonly observers: TaskObserver[] = [];

  constructor(private readonly table: Table<TaskRecord>) {}

  observe(observer: TaskObserver): void {
    this.observers.push(observer);
  }

  start(): Promise<void> {
    return this.table.follow({
      changed: (_, task) => this.apply(task),
      reset: (tasks) => {
        this.finished.clear();
        // What the snapshot lacks or has older may have been written while it was read, so each is looked up.
        const doubtful = [...this.live.values()].filter(
          ({ id, revision }) => (tasks.get(id)?.revision ?? -1) < revision,
        );
        for (const task of tasks.values()) if (task.response === undefined || this.live.has(task.id)) this.apply(task);
        for (const task of doubtful) this.reload(task).catch(() => this.set(task.id, undefined));
      },
    });
  }

  async get(id: string): Promise<TaskRecord | undefined> {
    return this.live.get(id) ?? this.table.get(id);
  }

  async create(task: TaskRecord): Promise<TaskRecord> {
    const stored = (await this.table.update(task.id, (existing) => (existing ? undefined : task))) ?? task;
    this.apply(stored);
    return stored;
  }

  /** Changes an unfinished task atomically. `change` gives the new fields, or nothing to leave it as it is. */
  async update(
    id: string,
    change: (task: TaskRecord) => Partial<TaskRecord> | undefined,
  ): Promise<TaskRecord | undefined> {
    const stored = await this.table.update(id, (task) => {
      const fields = task && task.response === undefined ? change(task) : undefined;
      return task && fields && { ...task, ...fields, revision: task.revision + 1 };
    });
    if (stored) this.apply(stored);
    else if (this.live.has(id)) this.set(id, undefined);
    return stored;
  }

  /** Redis may have restarted empty, or from an older snapshot. Then its word counts, not this copy's. */
  private async reload({ id, revision }: TaskRecord): Promise<void> {
    const stored = await this.table.get(id);
    if (this.live.has(id) && (stored?.revision ?? -1) < revision) this.set(id, stored);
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
