import { randomUUID } from "node:crypto";
import type { ExecutorRecord, SchedulerState } from "../state/scheduler-state.js";
import { SERVER_LIFETIME_MS } from "../state/scheduler-state.js";
import type { Channel } from "../state/table.js";
import type { ExecutorChange } from "./executor-changes.js";
import { changeBetween, isUrgent, withChange } from "./executor-changes.js";

/** Ends the id of a server that tells of changes. One without it is of the first release, and needs whole lists. */
const TELLS_CHANGES = ".2";
const ASK_AGAIN_MS = 2000;

interface News {
  readonly server: string;
  /** Rises by one with each message, so that a gap shows. */
  readonly sequence: number;
  /** `changes` are all of its executors, in full. */
  readonly isWhole?: boolean;
  readonly changes?: readonly ExecutorChange[];
  readonly left?: readonly string[];
  /** It is shutting down, and cannot be counted on. */
  readonly isStopping?: boolean;
}

type Message = News | { readonly wantsWholeOf: string };

interface Peer {
  readonly executors: Map<string, ExecutorRecord>;
  heardAt: number;
  sequence?: number;
  askedAt?: number;
  isStopping?: boolean;
}

export interface PeerListener {
  changed(executor: ExecutorRecord, before: ExecutorRecord | undefined): void;
  left(executor: ExecutorRecord): void;
  serverLeft(): void;
}

export function newServerId(): string {
  return randomUUID() + TELLS_CHANGES;
}

/** The other servers. Each tells the rest what changes about its executors, and one that has missed something asks for all. */
export class Peers {
  private readonly peers = new Map<string, Peer>();
  /** This server's executors, as the others know them once `unsent` has gone out. */
  private readonly told = new Map<string, ExecutorRecord>();
  private unsent: { changes: ExecutorChange[]; left: string[] } = { changes: [], left: [] };
  private readonly channel: Channel<Message>;
  private sequence = 0;
  private isWholeWanted = true;
  private isSending = false;
  private isSendWanted = false;
  private isStopping = false;
  private reconnectedAt: number | undefined;

  constructor(
    private readonly serverId: string,
    private readonly state: SchedulerState,
    private readonly listener: PeerListener,
  ) {
    this.channel = state.channel("fleet");
  }

  async start(): Promise<void> {
    let isFirst = true;
    await this.channel.subscribe((message) => this.hear(message));
    await this.state.servers.follow({
      changed: (server, executors) => this.hearRecord(server, executors),
      reset: (servers): void => {
        if (!isFirst) this.reconnectedAt = performance.now();
        isFirst = false;
        for (const [server, executors] of servers) this.hearRecord(server, executors);
      },
    });
  }

  /** Whether another server can take over this one's clients and executors. */
  get hasSuccessor(): boolean {
    return [...this.peers.values()].some(({ isStopping }) => !isStopping);
  }

  /** Just after Redis has come back, a server without a record may only be slower to reconnect. */
  get isSettling(): boolean {
    return performance.now() - (this.reconnectedAt ?? Number.NEGATIVE_INFINITY) < SERVER_LIFETIME_MS / 2;
  }

  /** Only a hint: the shared record's expiry is what makes a server gone. */
  hasHeardFrom(server: string): boolean {
    return this.peers.has(server);
  }

  *executors(): Iterable<{ server: string; executor: ExecutorRecord }> {
    for (const [server, { executors }] of this.peers)
      for (const executor of executors.values()) yield { server, executor };
  }

  answersCalls(server: string): boolean {
    return server.endsWith(TELLS_CHANGES);
  }

  tell(executor: ExecutorRecord): void {
    if (!this.state.isShared) return;
    const before = this.told.get(executor.id);
    const change = changeBetween(before, executor);
    if (!change) return;
    this.told.set(executor.id, withChange(before, change));
    this.unsent.changes.push(change);
    if (isUrgent(change)) this.sendSoon();
    // Redis is away or slow, and the whole list is shorter than what has piled up.
    if (this.unsent.changes.length > 10_000) [this.unsent, this.isWholeWanted] = [{ changes: [], left: [] }, true];
  }

  tellLeft(id: string): void {
    if (!this.told.delete(id)) return;
    this.unsent.left.push(id);
    this.sendSoon();
  }

  tellStopping(): void {
    this.isStopping = true;
    this.sendSoon();
  }

  /** Renews this server's record, and forgets the servers whose own has expired. */
  async heartbeat(): Promise<void> {
    this.sendSoon();
    const listsAll = [...this.peers.keys()].some((server) => !this.answersCalls(server));
    await this.state.servers.update(this.serverId, () => (listsAll ? [...this.told.values()] : []));
    // After the write, so that a server which is itself cut off does not take the others for gone.
    for (const [server, peer] of this.peers) {
      if (performance.now() - peer.heardAt < SERVER_LIFETIME_MS || this.isSettling) continue;
      this.peers.delete(server);
      this.update(peer, [], [...peer.executors.keys()]);
      this.listener.serverLeft();
    }
  }

  private sendSoon(): void {
    this.isSendWanted = true;
    if (this.isSending) return;
    this.isSending = true;
    queueMicrotask(async () => {
      while (this.isSendWanted) {
        const news = this.isWholeWanted ? { isWhole: true, changes: [...this.told.values()] } : this.unsent;
        [this.unsent, this.isWholeWanted, this.isSendWanted] = [{ changes: [], left: [] }, false, false];
        const { serverId: server, isStopping } = this;
        // The others notice the gap that a lost message leaves.
        await this.channel.publish({ server, sequence: ++this.sequence, isStopping, ...news }).catch(() => {});
      }
      this.isSending = false;
    });
  }

  private hear(message: Message): void {
    if ("wantsWholeOf" in message) {
      if (message.wantsWholeOf !== this.serverId) return;
      this.isWholeWanted = true;
      this.sendSoon();
    } else if (message.server !== this.serverId) {
      this.hearNews(message);
    }
  }

  private hearNews({ server, sequence, isWhole, changes = [], left = [], isStopping = false }: News): void {
    const peer = this.peerOf(server);
    peer.isStopping = isStopping;
    if (!isWhole && sequence - 1 !== peer.sequence) {
      this.askForWhole(server, peer);
      return;
    }
    if (isWhole) this.replace(peer, changes as ExecutorRecord[]);
    else this.update(peer, changes, left);
    peer.sequence = sequence;
  }

  private hearRecord(server: string, executors: readonly ExecutorRecord[]): void {
    if (server === this.serverId) return;
    const peer = this.peerOf(server);
    if (!this.answersCalls(server)) this.replace(peer, executors);
    else if (peer.sequence === undefined) this.askForWhole(server, peer);
  }

  private askForWhole(server: string, peer: Peer): void {
    if (performance.now() - (peer.askedAt ?? Number.NEGATIVE_INFINITY) < ASK_AGAIN_MS) return;
    peer.askedAt = performance.now();
    this.channel.publish({ wantsWholeOf: server }).catch(() => {});
  }

  private peerOf(server: string): Peer {
    const peer = this.peers.get(server) ?? { executors: new Map(), heardAt: 0 };
    this.peers.set(server, peer);
    peer.heardAt = performance.now();
    return peer;
  }

  private replace(peer: Peer, executors: readonly ExecutorRecord[]): void {
    const staying = new Set(executors.map(({ id }) => id));
    const changes = executors.flatMap((executor) => changeBetween(peer.executors.get(executor.id), executor) ?? []);
    this.update(
      peer,
      changes,
      [...peer.executors.keys()].filter((id) => !staying.has(id)),
    );
  }

  private update({ executors }: Peer, changes: readonly ExecutorChange[], left: readonly string[]): void {
    for (const change of changes) {
      const before = executors.get(change.id);
      const executor = withChange(before, change);
      executors.set(change.id, executor);
      if (isUrgent(change)) this.listener.changed(executor, before);
    }
    for (const id of left) {
      const executor = executors.get(id);
      executors.delete(id);
      if (executor) this.listener.left(executor);
    }
  }
}
