import { setTimeout as sleep } from "node:timers/promises";
import { onAbort, orNothingAfter } from "../base/async/abort.js";
import { Deferred } from "../base/async/deferred.js";
import { Code, HearthError, hasCode, messageOf } from "../base/errors.js";
import type { Log } from "../base/log.js";
import { actionOfSample, toSample } from "../jobs/action-sample.js";
import type { ExecutorLink } from "../jobs/executor-link.js";
import { KEEP_ALIVE_MS } from "../jobs/executor-link.js";
import type { LazyClient } from "../jobs/lazy-client.js";
import type { ActionId } from "../reapi/action-id.js";
import { toWire } from "../reapi/digest.js";
import { statusOf } from "../reapi/status.js";
import { hearthV1 } from "../reapi/wire/messages.js";
import { Methods } from "../reapi/wire/methods.js";
import type { GrpcClient } from "../rpc/grpc-client.js";
import { PendingRequests } from "../rpc/pending-requests.js";
import { Outbox, unlessSilent } from "../rpc/streams.js";
import type { ExecutorAdmin } from "../workers/admin/farm-admin.js";

const RECONNECT_MS = 500;
const MAX_UNSENT_WITHDRAWALS = 100_000;
const { Kind } = hearthV1.ToExecutor.AdminCall;

export interface LinkedExecutor {
  readonly link: ExecutorLink;
  readonly admin: ExecutorAdmin;
}

interface Connection {
  readonly runs: Map<number, AbortController>;
  readonly wants: PendingRequests;
  send(message: hearthV1.FromExecutor.$Properties): void;
  end(): void;
}

/** Keeps an executor joined to a server. Its workers stay warm while it reconnects. */
export class SchedulerLink {
  private connection: Connection | undefined;
  private readonly unsentWithdrawals: ActionId[] = [];
  private readonly running = new Set<Promise<void>>();
  private readonly stopping = new AbortController();
  private readonly ended = new Deferred<void>();
  private isDraining = false;

  constructor(
    private readonly client: GrpcClient,
    private readonly log: Log,
  ) {}

  /** Settles when it has drained, or with the server's refusal, which no retry would change. */
  async serve(executor: LinkedExecutor): Promise<void> {
    try {
      for (let lastFailure = ""; !this.isDraining; await sleep(RECONNECT_MS)) {
        try {
          await this.stayConnected(executor, () => {
            lastFailure = "";
          });
        } catch (error) {
          if (
            hasCode(error, Code.UNAUTHENTICATED) ||
            hasCode(error, Code.PERMISSION_DENIED) ||
            hasCode(error, Code.UNIMPLEMENTED)
          )
            throw error;
          if (!lastFailure && !this.isDraining)
            this.log.warn({ error: messageOf(error) }, "not connected to the scheduler; retrying");
          lastFailure = messageOf(error);
        }
        // Slots are offered again only when they are free.
        await Promise.all(this.running);
      }
    } finally {
      this.ended.resolve();
    }
  }

  async withdraw(action: ActionId): Promise<void> {
    if (this.connection) this.connection.send({ withdraw: toSample(action) });
    else if (this.unsentWithdrawals.length < MAX_UNSENT_WITHDRAWALS) this.unsentWithdrawals.push(action);
  }

  /** Takes no more actions, and finishes those it has. What is left after `timeoutMs` runs again elsewhere. */
  async drain(timeoutMs: number): Promise<void> {
    this.isDraining = true;
    this.connection?.send({ draining: true });
    if (this.connection) await orNothingAfter(this.ended.promise, timeoutMs);
    this.stopping.abort(new HearthError(Code.UNAVAILABLE, "the executor is stopping"));
    await this.ended.promise;
  }

  private async stayConnected(executor: LinkedExecutor, onJoined: () => void): Promise<void> {
    const { name, slots, platform, sizeClass } = executor.link;
    const outbox = new Outbox<hearthV1.FromExecutor.$Properties>();
    const send: Connection["send"] = (message) =>
      outbox.send({
        ...message,
        warmKeys: [...executor.link.warmKeys()],
        slotsOutOfService: executor.link.slotsOutOfService(),
      });
    const connection: Connection = { runs: new Map(), wants: new PendingRequests(), send, end: () => outbox.end() };
    const keepAlive = setInterval(() => send({}), KEEP_ALIVE_MS);
    const over = new AbortController();
    const forget = onAbort(this.stopping.signal, () => over.abort(this.stopping.signal.reason));
    send({ hello: { name, slots, sizeClass, platform: { properties: [...platform] } } });
    try {
      for await (const message of unlessSilent(this.client.duplex(Methods.join, outbox, { signal: over.signal }))) {
        if (!this.connection) {
          this.connection = connection;
          this.log.info({ scheduler: this.client.url }, "joined the farm");
          onJoined();
          for (const action of this.unsentWithdrawals.splice(0)) send({ withdraw: toSample(action) });
        }
        this.receive(message, connection, executor);
      }
    } finally {
      this.connection = undefined;
      clearInterval(keepAlive);
      forget();
      over.abort(new HearthError(Code.UNAVAILABLE, "the connection to the scheduler has ended"));
      outbox.end();
      for (const run of connection.runs.values()) run.abort(over.signal.reason);
    }
  }

  private receive(message: hearthV1.ToExecutor, connection: Connection, { link, admin }: LinkedExecutor): void {
    if (message.run) {
      const run = this.run(new hearthV1.ToExecutor.Run(message.run), connection, link).finally(() =>
        this.running.delete(run),
      );
      this.running.add(run);
    }
    if (message.cancel)
      connection.runs.get(message.cancel)?.abort(new HearthError(Code.CANCELLED, "the scheduler cancelled the action"));
    if (message.prewarm) link.prewarm(message.prewarm.keys ?? []);
    if (message.adminCall)
      void answerAdminCall(new hearthV1.ToExecutor.AdminCall(message.adminCall), admin).then((adminReply) =>
        connection.send({ adminReply }),
      );
    if (message.supplied) connection.wants.settle(message.supplied);
    if (message.drained) connection.end();
  }

  private async run(run: hearthV1.ToExecutor.Run, connection: Connection, link: ExecutorLink): Promise<void> {
    const { id, action, invocationId, timeoutMs, queuedAtMs, affinity } = run;
    const stop = new AbortController();
    connection.runs.set(id, stop);
    const assignment = {
      ...actionOfSample(action),
      timeoutMs,
      queuedAtMs,
      affinity: affinity || undefined,
      client: run.isLazy ? clientOf(id, connection) : undefined,
      origin: { mnemonic: action?.mnemonic ?? "", invocationId },
    };
    const response = await link.run(assignment, stop.signal).catch((error: unknown) => ({ status: statusOf(error) }));
    connection.runs.delete(id);
    connection.send({ result: { run: id, response } });
  }
}

function clientOf(run: number, { send, wants }: Connection): LazyClient {
  return {
    supply: (digest) => wants.request((id) => send({ forClient: { run, want: { id, digest: toWire(digest) } } })),
    print: (output) => send({ forClient: { run, console: output } }),
  };
}

async function answerAdminCall(
  { id, kind, key }: hearthV1.ToExecutor.AdminCall,
  { workers, scratchStats }: ExecutorAdmin,
): Promise<hearthV1.FromExecutor.AdminReply.$Properties> {
  try {
    if (kind === Kind.LIST_POOLS) return { id, pools: await workers.listPools() };
    if (kind === Kind.READ_LOGS) return { id, logs: await workers.readLogs(key) };
    if (kind === Kind.SCRATCH_STATS) return { id, scratch: await scratchStats() };
    await workers.stopPool(key);
    return { id };
  } catch (error) {
    return { id, status: statusOf(error) };
  }
}
