import { once } from "node:events";
import { Readable, type Writable } from "node:stream";
import { type Call, Client, type ClientReadableStream, credentials, Metadata, type ServiceError } from "@grpc/grpc-js";
import { onAbort } from "../base/async/abort.js";
import { Deferred } from "../base/async/deferred.js";
import { Code, HearthError, invalidArgument, quote } from "../base/errors.js";
import { MiB } from "../base/units.js";
import { decode, encode } from "../reapi/wire/messages.js";
import type { Method } from "../reapi/wire/methods.js";

export const MAX_GRPC_MESSAGE_BYTES: number = 64 * MiB;

export interface CallOptions {
  readonly signal?: AbortSignal;
  readonly timeoutMs?: number;
  readonly headers?: Readonly<Record<string, string | Buffer>>;
}

export interface ClientSecurity {
  /** Sent with every call. */
  readonly headers?: Readonly<Record<string, string>>;
  /** PEM, for grpcs:// addresses. */
  readonly ca?: Buffer | undefined;
  readonly cert?: Buffer | undefined;
  readonly key?: Buffer | undefined;
}

/** Calls any Method, with promises, async iterables and HearthErrors. */
export class GrpcClient {
  private readonly client: Client;

  constructor(
    readonly url: string,
    private readonly security: ClientSecurity = {},
  ) {
    const { ca, key, cert } = security;
    const [, scheme = "grpc", address] = /^(?:(\w+):\/\/)?([^/\s]+:\d+)\/?$/.exec(url) ?? [];
    if (!address || !["grpc", "grpcs"].includes(scheme.toLowerCase())) {
      throw invalidArgument(`${quote(url)} is not a server address such as grpc://127.0.0.1:8980`);
    }
    this.client = new Client(
      address,
      scheme.toLowerCase() === "grpcs" ? credentials.createSsl(ca, key, cert) : credentials.createInsecure(),
      {
        "grpc.max_receive_message_length": MAX_GRPC_MESSAGE_BYTES,
        // A proxy from the environment would take loopback traffic off the machine.
        "grpc.enable_http_proxy": 0,
        "grpc.use_local_subchannel_pool": 1,
        "grpc-node.flow_control_window": 2 * MiB,
        "grpc.initial_reconnect_backoff_ms": 200,
        "grpc.max_reconnect_backoff_ms": 2000,
        // Ends the streams to a server that has vanished. Other servers refuse more frequent pings.
        "grpc.keepalive_time_ms": 300_000,
      },
    );
  }

  unary<Fields, Response>(
    method: Method<Fields, unknown, never, Response>,
    request: NoInfer<Fields>,
    options: CallOptions = {},
  ): Promise<Response> {
    return new Promise((resolve, reject) => {
      const call = this.client.makeUnaryRequest(
        ...wire(method),
        request,
        ...this.settings(options),
        (error, response) => {
          forget();
          if (response && !error) resolve(response);
          else reject(this.translate(error, options));
        },
      );
      const forget = cancelOn(options, call);
    });
  }

  async *serverStream<Fields, Response>(
    method: Method<Fields, unknown, never, Response>,
    request: NoInfer<Fields>,
    options: CallOptions = {},
  ): AsyncIterable<Response> {
    yield* this.responsesOf(
      this.client.makeServerStreamRequest(...wire(method), request, ...this.settings(options)),
      options,
    );
  }

  async *duplex<Fields, Response>(
    method: Method<Fields, unknown, never, Response>,
    requests: AsyncIterable<NoInfer<Fields>>,
    options: CallOptions = {},
  ): AsyncIterable<Response> {
    const call = this.client.makeBidiStreamRequest(...wire(method), ...this.settings(options));
    Readable.from(requests)
      .on("error", () => call.cancel())
      .pipe(call as Writable);
    yield* this.responsesOf(call, options);
  }

  /** Stops sending as soon as the server has answered. */
  async clientStream<Fields, Response>(
    method: Method<Fields, unknown, never, Response>,
    requests: AsyncIterable<NoInfer<Fields>> | Iterable<NoInfer<Fields>>,
    options: CallOptions = {},
  ): Promise<Response> {
    const reply = new Deferred<Response>();
    const answered = new AbortController();
    const call = this.client.makeClientStreamRequest(...wire(method), ...this.settings(options), (error, response) => {
      answered.abort();
      if (response && !error) reply.resolve(response);
      else reply.reject(this.translate(error, options));
    });
    const forget = cancelOn(options, call);
    try {
      for await (const request of requests) {
        if (answered.signal.aborted) break;
        if (!call.write(request)) await once(call, "drain", { signal: answered.signal }).catch(() => {});
      }
      call.end();
      return await reply.promise;
    } finally {
      forget();
      if (!answered.signal.aborted) call.cancel();
    }
  }

  close(): void {
    this.client.close();
  }

  private async *responsesOf<Response>(
    call: ClientReadableStream<Response>,
    options: CallOptions,
  ): AsyncIterable<Response> {
    const forget = cancelOn(options, call);
    try {
      yield* call;
    } catch (error) {
      throw this.translate(error, options);
    } finally {
      forget();
      call.on("error", () => {}).cancel();
    }
  }

  private settings({ headers, timeoutMs }: CallOptions): [Metadata, { deadline?: number }] {
    const metadata = new Metadata();
    for (const [name, value] of Object.entries({ ...this.security.headers, ...headers })) metadata.set(name, value);
    return [metadata, timeoutMs === undefined ? {} : { deadline: Date.now() + timeoutMs }];
  }

  private translate(error: unknown, options: CallOptions): unknown {
    if (options.signal?.aborted) return options.signal.reason;
    if (!isServiceError(error)) return error;
    const given = Object.values(Code).find((known) => known === (error.code as number)) ?? Code.INTERNAL;
    // A connection that breaks in the middle of a call shows as one of these.
    const code = /RST_STREAM|^Call cancelled$/.test(error.details) ? Code.UNAVAILABLE : given;
    const message = code === Code.UNAVAILABLE ? `cannot reach ${this.url}: ${causeIn(error.details)}` : error.details;
    return new HearthError(code, message, { cause: error });
  }
}

function wire<Fields, Response>(
  method: Method<Fields, unknown, never, Response>,
): [string, (request: Fields) => Buffer, (bytes: Buffer) => Response] {
  return [
    method.path,
    (request) => encode(method.request, request),
    (bytes) => decode(method.response, bytes, "the reply"),
  ];
}

function cancelOn({ signal }: CallOptions, call: Call): () => void {
  return signal ? onAbort(signal, () => call.cancel()) : () => {};
}

/** Leaves out what grpc-js puts around a failure to connect. */
function causeIn(details: string): string {
  return details.replace(/^No connection established\. Last error: (Error: )?|\.? Resolution note: *$/g, "");
}

function isServiceError(error: unknown): error is ServiceError {
  return error instanceof Error && "details" in error && "metadata" in error;
}
