import type { IncomingMessage, ServerResponse } from "node:http";
import type { Caller } from "../access/caller.js";

export interface Exchange {
  readonly request: IncomingMessage;
  readonly response: ServerResponse;
  /** What the groups of the route's path matched, decoded. */
  readonly parts: readonly string[];
  readonly query: URLSearchParams;
  readonly caller: Caller;
}

export interface Route {
  /** A GET route also gets HEAD requests. */
  readonly method: "GET" | "PUT";
  readonly path: RegExp;
  /** For monitoring. It counts against no caller's limits, and does not keep a server from stopping. */
  readonly isProbe?: boolean;
  /** How much of a body it holds in memory, if it does not stream it. */
  readonly maxBufferedBytes?: number;
  /** Throws unless the caller may use the route. */
  authorize(caller: Caller, parts: readonly string[]): void;
  /** A HearthError becomes the matching status. */
  handle(exchange: Exchange): Promise<void>;
}

export function sendText(response: ServerResponse, status: number, text: string): void {
  response.removeHeader("content-length");
  response.writeHead(status, { "content-type": "text/plain; charset=utf-8" }).end(`${text}\n`);
}
