import { once } from "node:events";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { unescape as unescapePath } from "node:querystring";
import type { Address } from "../../reapi/address.js";
import { Code, HearthError } from "../../reapi/errors.js";
import type { Log } from "../../reapi/log.js";
import { cannotListen, type Listener } from "../listener.js";
import { type Route, sendText } from "./route.js";

const STATUS_OF_CODE: Partial<Record<Code, number>> = {
  [Code.INVALID_ARGUMENT]: 400,
  [Code.UNAUTHENTICATED]: 401,
  [Code.PERMISSION_DENIED]: 403,
  [Code.NOT_FOUND]: 404,
  [Code.UNAVAILABLE]: 503,
  [Code.RESOURCE_EXHAUSTED]: 507,
};
const STALLED_CLIENT_MS = 120_000;

/** `routes` gives nothing while the server is starting or stopping. */
export async function listenHttp(
  address: Address,
  routes: () => readonly Route[] | undefined,
  log: Log,
): Promise<Listener> {
  // A large upload may take any time, so long as it keeps moving.
  const server = createServer({ requestTimeout: 0 }, (request, response) => {
    dispatch(routes(), request, response).catch((cause: unknown) => {
      const error = HearthError.from(cause);
      if (error.code === Code.INTERNAL && !request.socket.destroyed)
        log.error({ err: cause }, "an HTTP request failed");
      // Cutting the connection is the only way left to say that the body is not whole.
      if (response.headersSent) response.destroy();
      else sendText(response, STATUS_OF_CODE[error.code] ?? 500, error.message);
      request.resume();
    });
  });
  server.timeout = STALLED_CLIENT_MS;
  await once(server.listen(address.port, address.host), "listening").catch((error: unknown) => {
    throw cannotListen(address, "--http", error);
  });
  return {
    address: { ...address, port: (server.address() as AddressInfo).port },
    async close(): Promise<void> {
      server.close().closeAllConnections();
      await once(server, "close");
    },
  };
}

async function dispatch(
  routes: readonly Route[] | undefined,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  // Nothing that Hearth sends may be taken for a page unless its route says so.
  response
    .setHeader("x-content-type-options", "nosniff")
    .setHeader("content-security-policy", "sandbox; default-src 'none'");
  if (!routes) throw new HearthError(Code.UNAVAILABLE, "not ready");
  const [path = "", query] = (request.url ?? "").split("?", 2);
  const matching = routes.filter((route) => route.path.test(path));
  const route = matching.find(({ method }) => method === (request.method === "HEAD" ? "GET" : request.method));
  if (matching.length === 0) throw new HearthError(Code.NOT_FOUND, "not found");
  if (!route) {
    sendText(
      response.setHeader("allow", ["HEAD", ...matching.map(({ method }) => method)].join(", ")),
      405,
      "method not allowed",
    );
    return;
  }
  const parts = (route.path.exec(path) ?? []).slice(1).map((part) => unescapePath(part ?? ""));
  await route.handle({ request, response, parts, query: new URLSearchParams(query) });
}
