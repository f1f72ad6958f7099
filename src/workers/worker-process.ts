import { finished } from "node:stream/promises";
import { orNothingAfter } from "../reapi/abort.js";
import { Deferred } from "../reapi/deferred.js";
import { messageOf } from "../reapi/errors.js";
import type { RunningProcess, Usage } from "../sandbox/sandbox.js";
import type { LogTail } from "./log-tail.js";
import {
  notAResponse,
  type Protocol,
  type RequestHead,
  type ResponseDecoder,
  type WorkResponse,
} from "./protocols/protocol.js";

/** A response is written in one go, so a pause this long in the middle of one means it never was one. */
const STALLED_RESPONSE_MS = 5000;
/** How long a process that has closed stdout, or whose tree has died, gets to let go of the rest. */
const WIND_DOWN_MS = 1000;

/** `fault` completes a sentence that starts with the worker's name. */
export type Reply = WorkResponse | { readonly fault: string };

/** The conversation with one tool process. After its first fault the process is killed, and answers no more. */
export class WorkerProcess {
  /** Settles, with the first fault, once the process tree is gone and its log is complete. */
  readonly ended: Promise<string>;
  private readonly pending = new Map<number, Deferred<Reply>>();
  private readonly decoder: ResponseDecoder;
  private stallTimer: NodeJS.Timeout | undefined;
  private fault: string | undefined;

  constructor(
    private readonly process: RunningProcess,
    private readonly protocol: Protocol,
    log: LogTail,
  ) {
    this.decoder = protocol.createDecoder();
    process.stderr.on("data", (chunk: Buffer) => log.append(chunk));
    process.stdout.on("data", (chunk: Buffer) => this.receive(chunk));
    this.ended = this.watch();
  }

  get isHealthy(): boolean {
    return this.fault === undefined;
  }

  /** Never rejects. */
  request(head: RequestHead, inputs: Buffer): Promise<Reply> {
    const reply = new Deferred<Reply>();
    if (this.isHealthy) {
      this.pending.set(head.requestId, reply);
      this.process.stdin.write(this.protocol.encodeRequest(head, inputs));
    } else {
      void this.ended.then((fault) => reply.resolve({ fault }));
    }
    return reply.promise;
  }

  /** The request still gets its one reply. */
  cancel(requestId: number): void {
    if (!this.isHealthy || !this.pending.has(requestId)) return;
    this.process.stdin.write(this.protocol.encodeRequest({ requestId, cancel: true }, Buffer.alloc(0)));
  }

  usage(): Promise<Usage> {
    return this.process.usage();
  }

  kill(fault: string): void {
    this.fault ??= fault;
    this.process.kill();
  }

  private receive(chunk: Buffer): void {
    clearTimeout(this.stallTimer);
    if (!this.isHealthy) return;
    try {
      this.deliver(this.decoder.push(chunk), chunk);
    } catch (error) {
      this.kill(messageOf(error));
      return;
    }
    const unfinished = this.decoder.unfinished();
    if (unfinished)
      this.stallTimer = setTimeout(() => this.kill(notAResponse(unfinished).message), STALLED_RESPONSE_MS);
  }

  /** Delivers none unless all are due: a NUL byte alone reads as a success, and must not pass with its fellows. */
  private deliver(responses: readonly WorkResponse[], chunk: Buffer): void {
    const awaited = new Set(this.pending.keys());
    for (const { requestId } of responses) {
      if (awaited.delete(requestId)) continue;
      if (responses.length > 1 || this.pending.size === 0) throw notAResponse(chunk);
      throw new Error(`answered request ${requestId}, which it was not sent. It must repeat each request's id.`);
    }
    const surplus = awaited.size === 0 && this.decoder.unfinished();
    if (surplus) throw notAResponse(surplus);

    for (const response of responses) {
      this.pending.get(response.requestId)?.resolve(response);
      this.pending.delete(response.requestId);
    }
  }

  private async watch(): Promise<string> {
    const { stdout, stderr, exited } = this.process;
    const outputEnded = finished(stdout).catch(() => {});
    const logEnded = finished(stderr).catch(() => {});
    const exit = exited.then(
      ({ code, signal, limit }) =>
        (limit ?? signal) ? `was killed by ${limit ?? signal}` : `exited with code ${code}`,
      (error: unknown) => `was lost (${messageOf(error)})`,
    );

    await Promise.race([exit, outputEnded]);
    if (!(await orNothingAfter(exit, WIND_DOWN_MS))) this.kill("closed its stdout before it answered.");
    const how = await exit;
    await orNothingAfter(Promise.all([outputEnded, logEnded]), WIND_DOWN_MS);
    stdout.destroy();
    stderr.destroy();
    clearTimeout(this.stallTimer);

    const unfinished = this.decoder.unfinished();
    this.fault ??= `${how} before it answered.${unfinished ? ` It ${notAResponse(unfinished).message}` : ""}`;
    for (const reply of this.pending.values()) reply.resolve({ fault: this.fault });
    this.pending.clear();
    return this.fault;
  }
}
