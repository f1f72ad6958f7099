import type { EventEmitter } from "node:events";
import type { Readable, Writable } from "node:stream";
import {
  Metadata,
  type Server,
  type ServerDuplexStream,
  type ServerReadableStream,
  type ServerUnaryCall,
  type ServerWritableStream,
  type StatusObject,
  type sendUnaryData,
  type UntypedHandleCall,
} from "@grpc/grpc-js";
import { Code, HearthError } from "../../base/errors.js";
import { missingInputsOf } from "../../reapi/missing-inputs.js";
import { statusOf } from "../../reapi/status.js";
import { decode, encode, rpc } from "../../reapi/wire/messages.js";
import { type Method, STATUS_DETAILS_TRAILER } from "../../reapi/wire/methods.js";
import { unlessSilent } from "../../rpc/streams.js";
import { authorize } from "../access/grpc-permissions.js";
import type { ListenerOptions } from "../listener.js";
import { nameDigestFunction } from "./default-digest-function.js";
import type { Admitted } from "./gate.js";
import { admissionOf, countSending } from "./gate.js";
import { sendAll } from "./send-all.js";

/** Java clients refuse trailers over 8 KiB, and percent-encoding can make a character nine bytes long. */
const MAX_ERROR_MESSAGE_BYTES = 1500;

export interface CallContext extends Pick<Admitted, "caller" | "quota" | "identifyAgain"> {
  /** Aborts when the client leaves. */
  readonly signal: AbortSignal;
  readonly headers: Metadata;
  /** When the client stops waiting, on the clock of Date. */
  readonly deadlineMs: number;
}

type IncomingCall = EventEmitter & Pick<ServerUnaryCall<Buffer, Buffer>, "metadata" | "cancelled" | "getDeadline">;
type Handler<Input, Output> = (input: Input, context: CallContext) => Output;
type Served<Request, Fields> = Method<never, Request, Fields, unknown>;

/**
 * Binds handlers that take and give plain messages, promises and async iterables to a grpc-js server.
 * No handler gets a request that its caller may not make.
 */
export class Router {
  /** The full names of the services that have a handler. */
  readonly services = new Set<string>();

  constructor(
    private readonly server: Server,
    private readonly options: ListenerOptions,
  ) {}

  unary<Request, Fields>(method: Served<Request, Fields>, handler: Handler<Request, Promise<NoInfer<Fields>>>): void {
    this.register(method.path, "unary", (call: ServerUnaryCall<Buffer, Buffer>, reply: sendUnaryData<Buffer>) => {
      void this.answer(method, call, reply, async () => handler(...(await this.admit(method, call))));
    });
  }

  clientStream<Request, Fields>(
    method: Served<Request, Fields>,
    handler: Handler<AsyncIterable<Request>, Promise<NoInfer<Fields>>>,
  ): void {
    this.register(
      method.path,
      "clientStream",
      (call: ServerReadableStream<Buffer, Buffer>, reply: sendUnaryData<Buffer>) => {
        void this.answer(method, call, reply, async () => {
          const [requests, context] = await this.admitStream(method, call);
          return handler(unlessSilent(requests, this.options.stallTimeoutMs), context);
        });
      },
    );
  }

  /** With `repeatAfterMs`, the last message is sent again whenever there has been no new one for that long. */
  serverStream<Request, Fields>(
    method: Served<Request, Fields>,
    handler: Handler<Request, AsyncIterable<NoInfer<Fields>>>,
    { repeatAfterMs }: { repeatAfterMs?: number } = {},
  ): void {
    this.register(method.path, "serverStream", (call: ServerWritableStream<Buffer, Buffer>) => {
      void this.stream(method, call, () => this.admit(method, call), handler, repeatAfterMs);
    });
  }

  duplex<Request, Fields>(
    method: Served<Request, Fields>,
    handler: Handler<AsyncIterable<Request>, AsyncIterable<NoInfer<Fields>>>,
  ): void {
    this.register(method.path, "bidi", (call: ServerDuplexStream<Buffer, Buffer>) => {
      void this.stream(method, call, () => this.admitStream(method, call), handler);
    });
  }

  private async admit<Request>(
    method: Served<Request, never>,
    call: IncomingCall & { request: Buffer },
  ): Promise<[Request, CallContext]> {
    const admitted = admissionOf(call.metadata);
    const request = decode(method.request, call.request, "the request");
    nameDigestFunction(request, this.options.defaultDigestFunction, call.metadata);
    admitted.instanceName = authorize(admitted.caller, method.path, request);
    return [request, contextOf(call)];
  }

  private async admitStream<Request>(
    method: Served<Request, never>,
    call: IncomingCall & Readable,
  ): Promise<[AsyncIterable<Request>, CallContext]> {
    const context = contextOf(call);
    return [requestsOf(method, call, context, this.options), context];
  }

  private async stream<Input, Fields>(
    method: Served<unknown, Fields>,
    call: IncomingCall & Writable,
    admit: () => Promise<[Input, CallContext]>,
    handler: Handler<Input, AsyncIterable<Fields>>,
    repeatAfterMs?: number,
  ): Promise<void> {
    try {
      const [input, context] = await admit();
      const { stallTimeoutMs } = this.options;
      await sendAll(call, handler(input, context), {
        type: method.response,
        signal: context.signal,
        stallTimeoutMs,
        repeatAfterMs,
        admitted: admissionOf(call.metadata),
      });
    } catch (error) {
      if (!call.cancelled) call.emit("error", this.statusFor(method.path, error));
    }
  }

  private async answer<Fields>(
    method: Method<never, unknown, Fields, unknown>,
    call: IncomingCall,
    reply: sendUnaryData<Buffer>,
    compute: () => Promise<Fields>,
  ): Promise<void> {
    try {
      const bytes = encode(method.response, await compute());
      countSending(admissionOf(call.metadata), bytes.length);
      reply(null, bytes);
    } catch (error) {
      reply(this.statusFor(method.path, error));
    }
  }

  private register(path: string, kind: string, handler: UntypedHandleCall): void {
    // Decoding happens in the handlers, where a malformed message can be named as the client's fault.
    const asIs = (bytes: unknown): Buffer => bytes as Buffer;
    this.server.register(path, handler, asIs, asIs, kind);
    this.services.add(path.split("/")[1] ?? "");
  }

  private statusFor(path: string, cause: unknown): StatusObject {
    const error = HearthError.from(cause);
    if (error.code === Code.INTERNAL) this.options.log.error({ err: cause, method: path }, "a request failed");
    const details = Buffer.from(error.message).subarray(0, MAX_ERROR_MESSAGE_BYTES).toString();
    const metadata = new Metadata();
    if (missingInputsOf(error).length > 0) metadata.set(STATUS_DETAILS_TRAILER, encode(rpc.Status, statusOf(error)));
    return { code: error.code as number, details, metadata };
  }
}

function contextOf(call: IncomingCall): CallContext {
  const { caller, quota, identifyAgain } = admissionOf(call.metadata);
  let controller: AbortController | undefined;
  return {
    headers: call.metadata,
    caller,
    quota,
    identifyAgain,
    deadlineMs: Number(call.getDeadline()),
    // Made on demand: most calls never look, and an abort is too dear to pay for on each of them.
    get signal(): AbortSignal {
      if (controller) return controller.signal;
      const made = new AbortController();
      const abort = (): void => made.abort(CLIENT_LEFT);
      if (call.cancelled) abort();
      else call.once("cancelled", abort);
      controller = made;
      return made.signal;
    },
  };
}

const CLIENT_LEFT = new HearthError(Code.CANCELLED, "the client cancelled the call");

/** The first message says what the call is about, so that is the one that is checked. */
async function* requestsOf<Request>(
  method: Served<Request, never>,
  call: Readable,
  { signal, caller, quota, headers }: CallContext,
  { defaultDigestFunction }: ListenerOptions,
): AsyncIterable<Request> {
  let isFirst = true;
  try {
    signal.throwIfAborted();
    for await (const bytes of call.iterator({ destroyOnReturn: false })) {
      const request = decode(method.request, bytes, "a request");
      nameDigestFunction(request, defaultDigestFunction, headers);
      if (isFirst) admissionOf(headers).instanceName = authorize(caller, method.path, request);
      isFirst = false;
      yield request;
      quota.release(bytes.length);
    }
  } catch (error) {
    signal.throwIfAborted();
    throw error;
  }
  signal.throwIfAborted();
}
