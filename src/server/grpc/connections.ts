import { constants, type Http2SecureServer, type ServerHttp2Session } from "node:http2";
import type { Server } from "@grpc/grpc-js";

/** As the last stream of a GOAWAY, this refuses none. */
const SERVE_CALLS_ON_THEIR_WAY = 2 ** 31 - 1;

/** grpc-js has no public way to its listeners and their connections. Without TLS, a listener has no secure context. */
export function listenersOf(
  server: Server,
): ReadonlyMap<Http2SecureServer, { sessions: ReadonlySet<ServerHttp2Session> }> {
  return (server as unknown as { http2Servers: ReturnType<typeof listenersOf> }).http2Servers;
}

/** Asks the client to make its next calls on a new connection. Those under way go on. */
export function sendElsewhere(session: ServerHttp2Session): void {
  // Not close(): that would fail the next keep-alive ping, on which grpc-js drops the connection.
  if (!session.closed && !session.destroyed) session.goaway(constants.NGHTTP2_NO_ERROR, SERVE_CALLS_ON_THEIR_WAY);
}
