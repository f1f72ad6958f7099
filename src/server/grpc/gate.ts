import type { Readable } from "node:stream";
import {
  type Metadata,
  ServerInterceptingCall,
  type ServerInterceptingCallInterface,
  type ServerInterceptor,
  status,
} from "@grpc/grpc-js";
import { Code, HearthError } from "../../base/errors.js";
import { KiB } from "../../base/units.js";
import { Methods } from "../../reapi/wire/methods.js";
import type { Caller } from "../access/caller.js";
import { permissionFor } from "../access/grpc-permissions.js";
import type { CallQuota } from "../access/quotas.js";
import type { ListenerOptions } from "../listener.js";
import type { OpenCalls } from "../open-calls.js";

/** For health and reflection, which anyone may call. */
const MAX_PUBLIC_REQUEST_BYTES = 64 * KiB;
const FRAME_HEADER_BYTES = 5;
/** Their clients come back by themselves, and would otherwise never let a server stop. */
const ENDLESS: readonly string[] = [Methods.join, Methods.updateBotSession, Methods.publishBuildEvents].map(
  ({ path }) => path,
);

/** What the gate knows of a call that it has let in. */
export interface Admitted {
  readonly caller: Caller;
  readonly quota: CallQuota;
  /** With the rules and the time as they are now. */
  identifyAgain(): Promise<Caller>;
  /** For the access log, once the first message has said. */
  instanceName?: string;
  bytesOut: number;
}

/** On a call's headers, which are all that reaches a handler. A WeakMap of many calls would slow every garbage collection. */
const ADMISSION = Symbol("admission");
type Headers = Metadata & { [ADMISSION]?: Admitted };

export function admissionOf(headers: Headers): Admitted {
  const admitted = headers[ADMISSION];
  if (!admitted) throw new HearthError(Code.INTERNAL, "a call has not passed the gate");
  return admitted;
}

/** Fails if the caller has too much in flight. Gives the function to call when the bytes have gone out. */
export function countSending(admitted: Admitted, bytes: number): () => void {
  admitted.quota.charge(bytes);
  admitted.bytesOut += bytes;
  return () => admitted.quota.release(bytes);
}

/**
 * Checks each call at its headers, before grpc-js reads any message, so that a stranger cannot make the server hold one.
 * It then charges the call's bytes to its caller as they come and go.
 */
export function gate(options: ListenerOptions, openCalls: OpenCalls): ServerInterceptor {
  return ({ path }, call) => new GatedCall(path, call, options, openCalls).intercepted();
}

class GatedCall {
  private readonly startedAt = performance.now();
  private readonly address: string | undefined;
  private caller: Caller | undefined;
  private admitted: Admitted | undefined;
  private code = status.CANCELLED;
  private bytesIn = 0;
  /** Received, and not yet a whole message. */
  private unparsedBytes = 0;
  private markEnded: (() => void) | undefined;
  private isOver = false;

  constructor(
    private readonly path: string,
    private readonly call: ServerInterceptingCallInterface,
    private readonly options: ListenerOptions,
    private readonly openCalls: OpenCalls,
  ) {
    this.address = call.getConnectionInfo().remoteAddress;
  }

  intercepted(): ServerInterceptingCall {
    // grpc-js has no public way to see a message before all of it is in memory.
    const { stream } = this.call as unknown as { stream: Readable };
    stream.on("data", ({ length }: Buffer) => this.receiveBytes(length)).once("close", () => this.end());
    return new ServerInterceptingCall(this.call, {
      start: (begin) =>
        begin({
          onReceiveMetadata: (headers, next) =>
            void this.admit(headers).then(
              () => next(headers),
              (error: unknown) => this.refuse(error),
            ),
          onReceiveMessage: (message, next) => this.receiveMessage(message) && next(message),
        }),
      sendStatus: (result, next): void => {
        if (this.code === status.CANCELLED) this.code = result.code;
        next(result);
      },
    });
  }

  private async admit(headers: Headers): Promise<void> {
    const permission = permissionFor(this.path);
    if (!permission) return;
    const { authenticator, quotas } = this.options;
    const commonName = authenticator.usesCertificates
      ? this.call.getAuthContext().sslPeerCertificate?.subject?.CN
      : undefined;
    const identifyAgain = (): Promise<Caller> =>
      authenticator.identify({
        header: (name) => headers.get(name)[0]?.toString(),
        certificateName: commonName?.toString(),
      });
    const caller = await identifyAgain();
    this.caller = caller;
    caller.requireSomewhere(permission);
    if (this.isOver) throw new HearthError(Code.CANCELLED, "the client cancelled the call");
    this.admitted = { caller, identifyAgain, bytesOut: 0, quota: quotas.open(caller, this.address) };
    headers[ADMISSION] = this.admitted;
    if (!ENDLESS.includes(this.path)) this.markEnded = this.openCalls.begin();
  }

  private receiveBytes(bytes: number): void {
    this.bytesIn += bytes;
    this.unparsedBytes += bytes;
    if (this.admitted) this.charge(bytes);
    else if (this.unparsedBytes > MAX_PUBLIC_REQUEST_BYTES)
      this.refuse(new HearthError(Code.RESOURCE_EXHAUSTED, "the request is too large"));
  }

  /** A compressed message is larger than what came. */
  private receiveMessage(message: unknown): boolean {
    const size = message instanceof Buffer ? message.length : this.unparsedBytes;
    const parsed = Math.min(this.unparsedBytes, size + FRAME_HEADER_BYTES);
    this.unparsedBytes -= parsed;
    this.admitted?.quota.release(parsed);
    return this.charge(size);
  }

  private charge(bytes: number): boolean {
    try {
      this.admitted?.quota.charge(bytes);
      return true;
    } catch (error) {
      this.refuse(error);
      return false;
    }
  }

  private refuse(cause: unknown): void {
    if (this.code !== status.CANCELLED) return;
    const { code, message } = HearthError.from(cause);
    this.code = code as number;
    this.call.sendStatus({ code: this.code, details: message });
    this.admitted?.quota.close();
  }

  private end(): void {
    this.isOver = true;
    this.admitted?.quota.close();
    this.markEnded?.();
    const { address, bytesIn } = this;
    this.options.accessLog?.add({
      protocol: "grpc",
      method: this.path.slice(1),
      address,
      bytesIn,
      bytesOut: this.admitted?.bytesOut ?? 0,
      caller: this.caller?.id,
      instance: this.admitted?.instanceName,
      status: status[this.code],
      durationMs: performance.now() - this.startedAt,
    });
  }
}
