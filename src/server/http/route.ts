import type { IncomingMessage, ServerResponse } from "node:http";
import type { Registry } from "prom-client";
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
  /** Throws unless the caller may use the route. */
  authorize(caller: Caller, parts: readonly string[]): void;
  /** A HearthError becomes the matching status. */
  handle(exchange: Exchange): Promise<void>;
}

export const HEALTH_ROUTE: Route = {
  method: "GET",
  path: /^\/healthz$/,
  authorize: () => {},
  handle: async ({ response }) => sendText(response, 200, "ok"),
};

export function metricsRoute(registry: Registry): Route {
  return {
    method: "GET",
    path: /^\/metrics$/,
    authorize: () => {},
    handle: async ({ response }) =>
      void response.setHeader("content-type", registry.contentType).end(await registry.metrics()),
  };
}

export function sendText(response: ServerResponse, status: number, text: string): void {
  response.removeHeader("content-length");
  response.writeHead(status, { "content-type": "text/plain; charset=utf-8" }).end(`${text}\n`);
}
