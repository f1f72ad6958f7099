import { LRUCache } from "lru-cache";
import { Changes } from "../reapi/abort.js";
import { Code, HearthError, quote } from "../reapi/errors.js";
import type { ActionId } from "../reapi/job.js";
import type { ExecuteResponse } from "../reapi/messages.js";
import { inInstance, instanceOfResource } from "../reapi/resource-name.js";
import { statusOf } from "../reapi/status.js";
import type { TaskBoard } from "./task-board.js";
import {
  finishedWith,
  type Interest,
  responseOf,
  restoreDigest,
  Stage,
  stageOf,
  type TaskRecord,
} from "./task-record.js";

const CANCELLED: ExecuteResponse = { status: statusOf(new HearthError(Code.CANCELLED, "the operation was cancelled")) };

/** One client's view of a task at one moment. */
export interface OperationState extends ActionId {
  readonly name: string;
  readonly stage: Stage;
  /** Set once the stage is COMPLETED. */
  readonly response?: ExecuteResponse | undefined;
}

export interface OperationQuery {
  readonly instanceName: string;
  /** Only operations whose names sort after this. */
  readonly after: string;
  readonly limit: number;
}

/** The calls on this server that wait for one task. */
interface Audience {
  readonly changes: Changes;
  readonly callsByShare: Map<string, number>;
  latest?: TaskRecord | "lost";
}

export function operationName(task: TaskRecord, share: string): string {
  return inInstance(task.instanceName, `operations/${task.id}.${share}`);
}

/** The change that ends one operation, and with the last of them the task. Without `ended`, the operation is forgotten. */
export function withoutShare(task: TaskRecord, share: string, ended?: Interest): Partial<TaskRecord> {
  const { [share]: _, ...others } = task.operations;
  const operations = ended ? { ...others, [share]: ended } : others;
  return Object.values(others).some((interest) => !interest.isCancelled)
    ? { operations }
    : { operations, ...finishedWith(CANCELLED) };
}

/** Each Execute call has its own operation, so that a client can only cancel its own share of a task. */
export class Operations {
  private readonly audiences = new Map<string, Audience>();
  /** For listing. The shared state has the records. */
  private readonly recentlyFinished = new LRUCache<string, true>({ max: 10_000, ttl: 600_000 });

  constructor(
    private readonly board: TaskBoard,
    private readonly serverId: string,
  ) {
    board.observe((id, task) => {
      if (task?.response !== undefined)
        for (const share of Object.keys(task.operations)) this.recentlyFinished.set(operationName(task, share), true);
      const audience = this.audiences.get(id);
      if (!audience) return;
      const before = audience.latest;
      audience.latest = task ?? "lost";
      if (!task || typeof before !== "object" || concerns(audience, before, task)) audience.changes.announce();
    });
  }

  /** A client that polls keeps its operation alive. */
  async get(name: string): Promise<OperationState> {
    const { task, share } = await this.find(name);
    await this.changeInterest(task.id, share, (interest) =>
      interest.server ? undefined : { polls: (interest.polls ?? 0) + 1 },
    );
    return stateOf(task, share);
  }

  /** Gives the state now, and again after each change of stage. A slow reader skips states but never the last. */
  async *watch(name: string, signal: AbortSignal): AsyncIterable<OperationState> {
    const { taskId, share } = parseName(name);
    const audience: Audience = this.audiences.get(taskId) ?? { changes: new Changes(), callsByShare: new Map() };
    this.audiences.set(taskId, audience);
    audience.callsByShare.set(share, (audience.callsByShare.get(share) ?? 0) + 1);
    try {
      const { task: first } = await this.find(name);
      for (let sent: Stage | undefined; sent !== Stage.COMPLETED; ) {
        const { latest } = audience;
        if (latest === "lost")
          throw new HearthError(Code.UNAVAILABLE, "the scheduler's state has lost the operation. Retry.");
        const task = latest && latest.revision > first.revision ? latest : first;
        const state = stateOf(task, share);
        const { server } = task.operations[share] ?? {};
        // The mark is also missing if a server that the client has left cleared it late.
        const isUnmarked = server === undefined || (sent === undefined && server !== this.serverId);
        if (!state.response && isUnmarked) await this.changeInterest(taskId, share, () => ({ server: this.serverId }));
        if (state.stage !== sent) yield state;
        sent = state.stage;
        if (!state.response && audience.latest === latest) await audience.changes.next(signal);
      }
    } finally {
      this.leave(taskId, share, audience);
    }
  }

  isWatched(taskId: string, share: string): boolean {
    return this.audiences.get(taskId)?.callsByShare.has(share) ?? false;
  }

  async cancel(name: string): Promise<void> {
    const { task, share } = await this.find(name);
    await this.board.update(task.id, (current) => withoutShare(current, share, { isCancelled: true }));
  }

  async list({ instanceName, after, limit }: OperationQuery): Promise<OperationState[]> {
    const live = [...this.board.live.values()].flatMap((task) =>
      Object.keys(task.operations).map((share) => operationName(task, share)),
    );
    const names = [...live, ...this.recentlyFinished.keys()].filter(
      (name) => name > after && instanceOfResource(name) === instanceName,
    );
    const states: OperationState[] = [];
    for (const name of names.sort()) {
      const found = await this.find(name).catch(() => undefined);
      if (found && states.push(stateOf(found.task, found.share)) >= limit) break;
    }
    return states;
  }

  private async find(name: string): Promise<{ task: TaskRecord; share: string }> {
    const { taskId, share } = parseName(name);
    const task = await this.board.get(taskId);
    if (!task || !Object.hasOwn(task.operations, share) || operationName(task, share) !== name) throw unknown(name);
    return { task, share };
  }

  private leave(taskId: string, share: string, audience: Audience): void {
    const calls = (audience.callsByShare.get(share) ?? 1) - 1;
    if (calls > 0) audience.callsByShare.set(share, calls);
    else audience.callsByShare.delete(share);
    if (audience.callsByShare.size === 0) this.audiences.delete(taskId);
    if (calls > 0) return;
    // If this fails, the reaper still sees that no call here is watching.
    this.changeInterest(taskId, share, (interest) => (interest.server === this.serverId ? {} : undefined)).catch(
      () => {},
    );
  }

  private async changeInterest(
    taskId: string,
    share: string,
    change: (interest: Interest) => Interest | undefined,
  ): Promise<void> {
    if (!this.board.live.has(taskId)) return;
    await this.board.update(taskId, ({ operations }) => {
      const interest = operations[share];
      const changed = interest && !interest.isCancelled ? change(interest) : undefined;
      return changed && { operations: { ...operations, [share]: changed } };
    });
  }
}

/** A client that joins is no news to the others. Waking them all each time would cost the square of their number. */
function concerns({ callsByShare }: Audience, before: TaskRecord, after: TaskRecord): boolean {
  if (stageOf(before) !== stageOf(after)) return true;
  for (const share of callsByShare.keys()) {
    const [was, is] = [before.operations[share], after.operations[share]];
    if (was?.server !== is?.server || was?.isCancelled !== is?.isCancelled) return true;
  }
  return false;
}

function parseName(name: string): { taskId: string; share: string } {
  const [, taskId, share] = /operations\/([\w-]{1,40})\.([\w-]{1,40})$/.exec(name) ?? [];
  if (!taskId || !share) throw unknown(name);
  return { taskId, share };
}

function stateOf(task: TaskRecord, share: string): OperationState {
  const name = operationName(task, share);
  const interest = task.operations[share];
  if (!interest) throw unknown(name);
  const identity = { name, instanceName: task.instanceName, actionDigest: restoreDigest(task.action) };
  return interest.isCancelled
    ? { ...identity, stage: Stage.COMPLETED, response: CANCELLED }
    : { ...identity, stage: stageOf(task), response: responseOf(task) };
}

/** NOT_FOUND, unlike CANCELLED, makes a client execute again. */
function unknown(name: string): HearthError {
  return new HearthError(Code.NOT_FOUND, `operation ${quote(name)} is unknown or has expired. Execute again.`);
}
