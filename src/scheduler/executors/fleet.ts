import { randomUUID } from "node:crypto";
import type { ExecutorLink, ExecutorProfile } from "../../jobs/executor-link.js";
import type { Dispatcher } from "../dispatch/dispatcher.js";
import { type ExecutorRecord, SERVER_LIFETIME_MS } from "../state/scheduler-state.js";
import type { Table } from "../state/table.js";
import type { Matcher, Needs } from "./matching.js";

/** An executor that is connected to this server. */
export interface Member {
  readonly id: string;
  readonly link: ExecutorLink;
  busySlots: number;
  isDraining: boolean;
}

export interface FleetParts {
  readonly serverId: string;
  readonly servers: Table<readonly ExecutorRecord[]>;
  readonly dispatcher: Dispatcher;
  readonly matcher: Matcher;
}

/** The executors of this server, and what the other servers say of theirs. */
export class Fleet {
  readonly members = new Map<string, Member>();
  private readonly peers = new Map<
    string,
    { readonly executors: readonly ExecutorRecord[]; readonly heardAt: number }
  >();
  /** One executor of each kind, which is all that matching needs. */
  private kinds: ExecutorProfile[] | undefined;

  constructor(private readonly parts: FleetParts) {}

  start(): Promise<void> {
    return this.parts.servers.follow({
      changed: (server, executors) => this.hear(server, executors),
      reset: (servers) => servers.forEach((executors, server) => void this.hear(server, executors)),
    });
  }

  add(link: ExecutorLink): Member {
    const member = { id: randomUUID(), link, busySlots: 0, isDraining: false };
    this.members.set(member.id, member);
    this.kinds = undefined;
    this.refresh(member);
    return member;
  }

  /** Tells the dispatcher what is warm there now. */
  refresh({ id, link, isDraining }: Member): void {
    if (!this.members.has(id)) return;
    this.parts.dispatcher.setExecutor(
      id,
      link,
      isDraining ? { slots: 0, warmKeys: [] } : { slots: slotsInService(link), warmKeys: link.warmKeys() },
    );
  }

  remove({ id }: Member): void {
    this.members.delete(id);
    this.kinds = undefined;
    this.parts.dispatcher.removeExecutor(id);
  }

  /** Refreshes this server's record, and forgets the servers whose own has expired. */
  async heartbeat(): Promise<void> {
    this.kinds = undefined;
    for (const member of this.members.values()) this.refresh(member);
    for (const [server, { heardAt }] of this.peers)
      if (performance.now() - heardAt > SERVER_LIFETIME_MS) this.hear(server, undefined);
    await this.parts.servers.update(this.parts.serverId, () => this.ownRecords());
  }

  /** Only a hint: the shared record's expiry is what makes a server gone. */
  hasHeardFrom(server: string): boolean {
    return this.peers.has(server);
  }

  executors(): ExecutorRecord[] {
    return [...this.ownRecords(), ...[...this.peers.values()].flatMap((peer) => peer.executors)];
  }

  profiles({ server }: Pick<Needs, "server"> = {}): readonly ExecutorProfile[] {
    if (server === this.parts.serverId) return this.ownRecords().filter(({ slots }) => slots > 0);
    this.kinds ??= [
      ...new Map(
        this.executors()
          .filter(({ slots }) => slots > 0)
          .map((it) => [JSON.stringify([it.platform, it.sizeClass, it.instances]), it]),
      ).values(),
    ];
    return this.kinds;
  }

  /** Rising. Empty if no executor matches. */
  sizeClassesFor(needs: Needs): number[] {
    const matching = this.profiles(needs).filter((profile) => this.parts.matcher.canRun(profile, needs));
    return [...new Set(matching.map((profile) => profile.sizeClass))].sort((left, right) => left - right);
  }

  private ownRecords(): ExecutorRecord[] {
    return [...this.members.values()].map(({ id, busySlots, isDraining, link }) => {
      const { name, platform, sizeClass, instances } = link;
      return {
        id,
        name,
        slots: slotsInService(link),
        platform,
        sizeClass,
        instances,
        busySlots,
        isDraining,
        warmKeys: isDraining ? [] : link.warmKeys(),
      };
    });
  }

  private hear(server: string, executors: readonly ExecutorRecord[] | undefined): void {
    const { serverId, dispatcher } = this.parts;
    if (server === serverId) return;
    const staying = new Set(executors?.map(({ id }) => id));
    for (const { id } of this.peers.get(server)?.executors ?? []) if (!staying.has(id)) dispatcher.removeExecutor(id);
    // Their own server fills their slots. Here they only make it worth a task's while to wait.
    for (const executor of executors ?? [])
      dispatcher.setExecutor(executor.id, executor, { slots: 0, warmKeys: executor.warmKeys });
    if (executors) this.peers.set(server, { executors, heardAt: performance.now() });
    else this.peers.delete(server);
    this.kinds = undefined;
  }
}

function slotsInService(link: ExecutorLink): number {
  return link.slots - link.slotsOutOfService();
}
