import { onAbort, orNothingAfter } from "../../base/async/abort.js";
import { Deferred } from "../../base/async/deferred.js";
import { Code, HearthError, invalidArgument } from "../../base/errors.js";
import { toSample } from "../../jobs/action-sample.js";
import type { ExecutorLink, WarmKey } from "../../jobs/executor-link.js";
import type { Assignment } from "../../jobs/job.js";
import { answerWant } from "../../jobs/lazy-client.js";
import { type Platform, sortedPlatform } from "../../reapi/platform.js";
import { type ExecuteResponse, hearthV1 } from "../../reapi/wire/messages.js";
import { Outbox } from "../../rpc/streams.js";

const MAX_SLOTS = 4096;
const ADMIN_TIMEOUT_MS = 15_000;

type AdminReply = hearthV1.FromExecutor.AdminReply.$Properties;

/** The scheduler's stand-in for a `hearth executor`: calls in, messages out. */
export class RemoteExecutor implements ExecutorLink {
  readonly name: string;
  readonly slots: number;
  readonly platform: Platform;
  readonly sizeClass: number;
  readonly outbox = new Outbox<hearthV1.ToExecutor.$Properties>();
  private readonly runs = new Map<number, Deferred<ExecuteResponse>>();
  private readonly assignments = new Map<number, Assignment>();
  private readonly adminCalls = new Map<number, Deferred<AdminReply>>();
  private warm: readonly WarmKey[] = [];
  private outOfService = 0;
  private lastId = 0;

  constructor(
    hello: hearthV1.FromExecutor.Hello.$Properties | null | undefined,
    readonly instances: readonly string[],
  ) {
    const { name, slots, platform, sizeClass } = new hearthV1.FromExecutor.Hello(hello ?? {});
    if (slots < 1 || slots > MAX_SLOTS || !(sizeClass > 0)) {
      throw invalidArgument(`an executor must first say hello, with 1 to ${MAX_SLOTS} slots and a size class above 0`);
    }
    [this.name, this.slots, this.platform, this.sizeClass] = [
      name,
      slots,
      sortedPlatform(platform?.properties),
      sizeClass,
    ];
  }

  async run(assignment: Assignment, signal: AbortSignal): Promise<ExecuteResponse> {
    const { timeoutMs, queuedAtMs, affinity, origin } = assignment;
    const [id, result] = [++this.lastId, new Deferred<ExecuteResponse>()];
    this.runs.set(id, result);
    this.assignments.set(id, assignment);
    this.outbox.send({
      run: {
        id,
        action: toSample(assignment, origin.mnemonic),
        invocationId: origin.invocationId,
        timeoutMs,
        queuedAtMs,
        affinity,
        isLazy: assignment.client !== undefined,
      },
    });
    const forget = onAbort(signal, () => this.outbox.send({ cancel: id }));
    return result.promise.finally(() => {
      forget();
      this.runs.delete(id);
      this.assignments.delete(id);
    });
  }

  warmKeys(): readonly WarmKey[] {
    return this.warm;
  }

  slotsOutOfService(): number {
    return this.outOfService;
  }

  prewarm(keys: readonly hearthV1.KeyInDemand.$Properties[]): void {
    this.outbox.send({ prewarm: { keys: [...keys] } });
  }

  async askAdmin(kind: hearthV1.ToExecutor.AdminCall.Kind, key = ""): Promise<AdminReply> {
    const [id, pending] = [++this.lastId, new Deferred<AdminReply>()];
    this.adminCalls.set(id, pending);
    this.outbox.send({ adminCall: { id, kind, key } });
    const reply = await orNothingAfter(pending.promise, ADMIN_TIMEOUT_MS).finally(() => this.adminCalls.delete(id));
    if (!reply) throw new HearthError(Code.UNAVAILABLE, `executor ${this.name} does not answer`);
    if (reply.status?.code) throw new HearthError(reply.status.code as Code, reply.status.message ?? "");
    return reply;
  }

  receive({ warmKeys, result, adminReply, slotsOutOfService, forClient }: hearthV1.FromExecutor): void {
    this.outOfService = Math.min(Math.max(slotsOutOfService, 0), this.slots);
    this.warm = warmKeys.map((fields) => {
      const { affinity, capacity, warmUpMs, requestMs } = new hearthV1.FromExecutor.WarmKey(fields);
      return { affinity, capacity, warmUpMs, requestMs };
    });
    if (result) this.runs.get(result.run ?? 0)?.resolve(result.response ?? {});
    if (forClient) this.passOn(forClient);
    if (adminReply) this.adminCalls.get(adminReply.id ?? 0)?.resolve(adminReply);
  }

  /** Call after its membership has ended, so that these failures are not taken for results. */
  close(): void {
    this.outbox.end();
    const gone = new HearthError(Code.UNAVAILABLE, `executor ${this.name} has left`);
    for (const pending of [...this.runs.values(), ...this.adminCalls.values()]) pending.reject(gone);
  }

  private passOn({ run, want, console: output }: hearthV1.FromExecutor.ForClient.$Properties): void {
    const assignment = this.assignments.get(run ?? 0);
    if (!assignment?.client) return;
    if (output) assignment.client.print(output);
    if (!want) return;
    const { client, actionDigest } = assignment;
    void answerWant(want, actionDigest.fn, client.supply).then((supplied) => this.outbox.send({ supplied }));
  }
}
