import type { IncomingMessage, ServerResponse } from "node:http";

export interface Exchange {
  readonly request: IncomingMessage;
  readonly response: ServerResponse;
  /** What the groups of the route's path matched, decoded. */
  readonly parts: readonly string[];
  readonly query: URLSearchParams;
}

export interface Route {
  /** A GET route also gets HEAD requests. */
  readonly method: "GET" | "PUT";
  readonly path: RegExp;
  /** A HearthError becomes the matching status. */
  handle(exchange: Exchange): Promise<void>;
}

export const HEALTH_ROUTE: Route = {
  method: "GET",
  path: /^\/healthz$/,
  handle: async ({ response }) => sendText(response, 200, "ok"),
};

export function sendText(response: ServerResponse, status: number, text: string): void {
  response.removeHeader("content-length");
  response.writeHead(status, { "content-type": "text/plain; charset=utf-8" }).end(`${text}\n`);
}
