import type { ExecutorProfile, WarmKey } from "../../jobs/executor-link.js";
import type { Needs } from "../executors/matching.js";
import { FairQueue, type Queued } from "./fair-queue.js";
import { Heap } from "./heap.js";
import { KeyWarmth } from "./warmth.js";

export interface Dispatchable extends Omit<Queued, "arrival"> {
  readonly id: string;
  readonly needs: Needs & { readonly sizeClass: number };
  readonly affinity: string | undefined;
}

export interface DispatcherHooks {
  canRun(executor: ExecutorProfile, needs: Needs): boolean;
  /** Takes a slot, which `free` gives back. It must not call the dispatcher before it returns. */
  start(taskId: string, executorId: string, free: () => void): void;
  now(): number;
  after(millis: number, callback: () => void): void;
}

interface Entry extends Dispatchable, Queued {
  readonly queue: Queue;
  /** Set while it waits for a warm worker: when it stops doing so. */
  deadline?: number;
}

/** The tasks with the same needs, so that one which must wait blocks no other kind. */
interface Queue {
  readonly key: string;
  readonly needs: Dispatchable["needs"];
  readonly fair: FairQueue<Entry>;
  readonly awaitingWarm: Heap<Entry>;
  readonly kinds: Set<Kind>;
}

/** The executors that can run the same tasks. */
interface Kind {
  readonly profile: ExecutorProfile;
  readonly members: Set<Node>;
  /** Those with a free slot, the longest waiting first. */
  readonly idle: Set<Node>;
  readonly queues: Set<Queue>;
}

interface Node {
  readonly id: string;
  readonly kind: Kind;
  readonly keys: Set<string>;
  /** 0 for another server's executor, and for one that drains. */
  slots: number;
  busy: number;
}

/** Decides which task runs on which executor. It does no I/O, and a decision's cost does not grow with the queue. */
export class Dispatcher {
  private readonly entries = new Map<string, Entry>();
  private readonly queues = new Map<string, Queue>();
  private readonly kinds = new Map<string, Kind>();
  private readonly nodes = new Map<string, Node>();
  private readonly warmth = new Map<string, KeyWarmth<Node, Entry>>();
  private counter = 0;

  constructor(private readonly hooks: DispatcherHooks) {}

  /** Adds an executor, or updates how many slots this dispatcher may fill and what is warm there. */
  setExecutor(
    id: string,
    profile: ExecutorProfile,
    { slots, warmKeys }: { slots: number; warmKeys: readonly WarmKey[] },
  ): void {
    const node = this.nodes.get(id) ?? { id, kind: this.kindOf(profile), keys: new Set(), slots, busy: 0 };
    this.nodes.set(id, node);
    node.kind.members.add(node);
    node.slots = slots;
    const reports = new Map(warmKeys.map((report) => [warmthKey(report.affinity, profile.sizeClass), report]));
    for (const key of new Set([...node.keys, ...reports.keys()]))
      this.changeWarmth(key, node, (it) => it.report(node, reports.get(key)));
    this.fill(node);
  }

  removeExecutor(id: string): void {
    const node = this.nodes.get(id);
    if (!node) return;
    this.nodes.delete(id);
    for (const key of node.keys) this.changeWarmth(key, node, (warmth) => warmth.drop(node));
    const { kind } = node;
    kind.members.delete(node);
    kind.idle.delete(node);
    if (kind.members.size > 0) return;
    this.kinds.delete(kindKey(kind.profile));
    for (const queue of kind.queues) queue.kinds.delete(kind);
  }

  /** Adds a task, or moves one whose priority or needs have changed. */
  submit(task: Dispatchable): void {
    const [known, key] = [this.entries.get(task.id), JSON.stringify(task.needs)];
    if (known?.priority === task.priority && known.queue.key === key) return;
    this.withdraw(task.id);
    const entry = { ...task, arrival: ++this.counter, queue: this.queueFor(key, task.needs) };
    this.entries.set(task.id, entry);
    entry.queue.fair.add(entry);
    this.drain(entry.queue);
  }

  withdraw(taskId: string): void {
    const entry = this.entries.get(taskId);
    if (!entry) return;
    const { queue } = entry;
    this.entries.delete(taskId);
    queue.fair.remove(entry);
    if (queue.awaitingWarm.remove(entry))
      this.changeWarmth(keyOf(entry), undefined, (warmth) => warmth.waiting.delete(entry));
    if (queue.fair.peek() || queue.awaitingWarm.size > 0) return;
    this.queues.delete(queue.key);
    for (const kind of queue.kinds) kind.queues.delete(queue);
  }

  /** Gives a queue's tasks to idle executors. */
  private drain(queue: Queue): void {
    for (;;) {
      const [idle] = [...queue.kinds].find((kind) => kind.idle.size > 0)?.idle ?? [];
      const head = idle && this.headOf(queue);
      if (!idle || !head) return;
      this.place(head.entry, idle);
    }
  }

  /** Finds tasks for an executor's free slots. */
  private fill(node: Node): void {
    while (node.busy < node.slots) {
      const heads = [...node.kind.queues].flatMap((queue) => this.headOf(queue) ?? []);
      const [head] = [...heads, ...this.waitingFor(node)].sort(
        (left, right) => left.entry.priority - right.entry.priority || left.rank - right.rank,
      );
      if (!head) break;
      this.place(head.entry, node);
    }
    if (node.busy < node.slots) node.kind.idle.add(node);
    else node.kind.idle.delete(node);
  }

  /** Those that have been set aside have had their turn, so they rank before all others, by their deadlines. */
  private headOf(queue: Queue): { entry: Entry; rank: number } | undefined {
    const [awaitingWarm, next] = [queue.awaitingWarm.peek(), queue.fair.peek()];
    const isOverdue = awaitingWarm && (awaitingWarm.deadline ?? 0) <= this.hooks.now();
    if (isOverdue && (!next || awaitingWarm.priority <= next.item.priority)) return ranked(awaitingWarm);
    return next && { entry: next.item, rank: next.turn };
  }

  private *waitingFor(node: Node): Iterable<{ entry: Entry; rank: number }> {
    for (const key of node.keys) {
      const warmth = this.warmth.get(key);
      const [entry] = warmth?.hasFreeWorkerOn(node) ? warmth.waiting : [];
      if (entry?.queue.kinds.has(node.kind)) yield ranked(entry);
    }
  }

  /** Starts the task where it is warm, sets it aside to wait for that, or else starts it on `offered`. */
  private place(entry: Entry, offered: Node): void {
    const warmth = this.warmth.get(keyOf(entry));
    const warm = warmth && (warmth.hasFreeWorkerOn(offered) ? offered : idleAndWarm(warmth, entry));
    const maxWaitMs = warmth && !warm && entry.deadline === undefined ? warmth.maxWaitMs(this.hooks.now()) : 0;
    if (maxWaitMs === 0) {
      this.start(entry, warm ?? offered);
      return;
    }
    entry.deadline = this.hooks.now() + maxWaitMs;
    entry.queue.fair.remove(entry);
    entry.queue.awaitingWarm.put(entry);
    warmth?.waiting.add(entry);
    this.hooks.after(maxWaitMs, () => this.drain(entry.queue));
  }

  private start(entry: Entry, node: Node): void {
    const occupy = (change: 1 | -1): void => {
      node.busy += change;
      if (entry.affinity) this.changeWarmth(keyOf(entry), node, (warmth) => warmth.occupy(node, change));
    };
    this.withdraw(entry.id);
    occupy(1);
    // To the back, so that a burst spreads over the executors.
    node.kind.idle.delete(node);
    if (node.busy < node.slots) node.kind.idle.add(node);
    this.hooks.start(entry.id, node.id, () => {
      if (this.nodes.get(node.id) !== node) return;
      occupy(-1);
      this.fill(node);
    });
  }

  private changeWarmth(key: string, node: Node | undefined, change: (warmth: KeyWarmth<Node, Entry>) => void): void {
    const warmth = this.warmth.get(key) ?? new KeyWarmth();
    change(warmth);
    if (warmth.isUnused) this.warmth.delete(key);
    else this.warmth.set(key, warmth);
    if (node && warmth.workers.has(node)) node.keys.add(key);
    else node?.keys.delete(key);
  }

  private queueFor(key: string, needs: Dispatchable["needs"]): Queue {
    const known = this.queues.get(key);
    if (known) return known;
    const awaitingWarm = new Heap<Entry>((left, right) => (left.deadline ?? 0) < (right.deadline ?? 0));
    const queue: Queue = { key, needs, awaitingWarm, fair: new FairQueue(() => ++this.counter), kinds: new Set() };
    this.queues.set(key, queue);
    for (const kind of this.kinds.values()) this.pair(queue, kind);
    return queue;
  }

  private kindOf(profile: ExecutorProfile): Kind {
    const known = this.kinds.get(kindKey(profile));
    if (known) return known;
    const kind: Kind = { profile, members: new Set(), idle: new Set(), queues: new Set() };
    this.kinds.set(kindKey(profile), kind);
    for (const queue of this.queues.values()) this.pair(queue, kind);
    return kind;
  }

  private pair(queue: Queue, kind: Kind): void {
    if (kind.profile.sizeClass !== queue.needs.sizeClass || !this.hooks.canRun(kind.profile, queue.needs)) return;
    queue.kinds.add(kind);
    kind.queues.add(queue);
  }
}

function idleAndWarm(warmth: KeyWarmth<Node, Entry>, entry: Entry): Node | undefined {
  for (const [node, { taken, capacity }] of warmth.workers) {
    if (taken < capacity && node.busy < node.slots && entry.queue.kinds.has(node.kind)) return node;
  }
  return undefined;
}

function ranked(entry: Entry): { entry: Entry; rank: number } {
  return { entry, rank: (entry.deadline ?? 0) - Number.MAX_SAFE_INTEGER / 2 };
}

function keyOf({ affinity, needs }: Dispatchable): string {
  return warmthKey(affinity ?? "", needs.sizeClass);
}

function warmthKey(affinity: string, sizeClass: number): string {
  return `${sizeClass} ${affinity}`;
}

function kindKey({ platform, sizeClass, instances }: ExecutorProfile): string {
  return JSON.stringify([platform, sizeClass, instances]);
}
