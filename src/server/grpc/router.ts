import { type EventEmitter, once } from "node:events";
import {
  Metadata,
  type Server,
  type ServerReadableStream,
  type ServerUnaryCall,
  type ServerWritableStream,
  type StatusObject,
  type sendUnaryData,
  type UntypedHandleCall,
} from "@grpc/grpc-js";
import { Code, HearthError } from "../../reapi/errors.js";
import type { Log } from "../../reapi/log.js";
import { decode, encode, rpc } from "../../reapi/messages.js";
import { type Method, STATUS_DETAILS_TRAILER } from "../../reapi/methods.js";
import { statusOf } from "../../reapi/status.js";

/** Java clients refuse trailers over 8 KiB, and percent-encoding can make a character nine bytes long. */
const MAX_ERROR_MESSAGE_BYTES = 1500;

export interface CallContext {
  /** Aborts when the client leaves. */
  readonly signal: AbortSignal;
  readonly headers: Metadata;
}

type IncomingCall = EventEmitter & { readonly metadata: Metadata; readonly cancelled: boolean };
type Handler<Input, Output> = (input: Input, context: CallContext) => Output;

/** Binds handlers that take and give plain messages, promises and async iterables to a grpc-js server. */
export class Router {
  /** The full names of the services that have a handler. */
  readonly services = new Set<string>();

  constructor(
    private readonly server: Server,
    private readonly log: Log,
  ) {}

  unary<Request, Fields>(
    method: Method<never, Request, Fields, unknown>,
    handler: Handler<Request, Promise<NoInfer<Fields>>>,
  ): void {
    this.register(method.path, "unary", (call: ServerUnaryCall<Buffer, Buffer>, reply: sendUnaryData<Buffer>) => {
      void this.answer(method, reply, () =>
        handler(decode(method.request, call.request, "the request"), contextOf(call)),
      );
    });
  }

  clientStream<Request, Fields>(
    method: Method<never, Request, Fields, unknown>,
    handler: Handler<AsyncIterable<Request>, Promise<NoInfer<Fields>>>,
  ): void {
    this.register(
      method.path,
      "clientStream",
      (call: ServerReadableStream<Buffer, Buffer>, reply: sendUnaryData<Buffer>) => {
        const context = contextOf(call);
        void this.answer(method, reply, () => handler(requestsOf(method, call, context.signal), context));
      },
    );
  }

  serverStream<Request, Fields>(
    method: Method<never, Request, Fields, unknown>,
    handler: Handler<Request, AsyncIterable<NoInfer<Fields>>>,
  ): void {
    this.register(method.path, "serverStream", async (call: ServerWritableStream<Buffer, Buffer>) => {
      const context = contextOf(call);
      try {
        for await (const response of handler(decode(method.request, call.request, "the request"), context)) {
          context.signal.throwIfAborted();
          if (!call.write(encode(method.response, response))) await once(call, "drain", { signal: context.signal });
        }
        call.end();
      } catch (error) {
        if (!call.cancelled) call.emit("error", this.statusFor(method.path, error));
      }
    });
  }

  private async answer<Fields>(
    method: Method<never, unknown, Fields, unknown>,
    reply: sendUnaryData<Buffer>,
    compute: () => Promise<Fields>,
  ): Promise<void> {
    try {
      reply(null, encode(method.response, await compute()));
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
    if (error.code === Code.INTERNAL) this.log.error({ err: cause, method: path }, "a request failed");
    const details = Buffer.from(error.message).subarray(0, MAX_ERROR_MESSAGE_BYTES).toString();
    const metadata = new Metadata();
    if (error.missing.length > 0) metadata.set(STATUS_DETAILS_TRAILER, encode(rpc.Status, statusOf(error)));
    return { code: error.code as number, details, metadata };
  }
}

function contextOf(call: IncomingCall): CallContext {
  let controller: AbortController | undefined;
  return {
    headers: call.metadata,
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

async function* requestsOf<Request>(
  method: Method<never, Request, never, unknown>,
  call: ServerReadableStream<Buffer, Buffer>,
  signal: AbortSignal,
): AsyncIterable<Request> {
  try {
    for await (const bytes of call.iterator({ destroyOnReturn: false }))
      yield decode(method.request, bytes, "a request");
  } catch (error) {
    signal.throwIfAborted();
    throw error;
  }
  signal.throwIfAborted();
}
