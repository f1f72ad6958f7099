import type { Http2Server, ServerHttp2Session } from "node:http2";
import type { Server } from "@grpc/grpc-js";

/** nghttp2 allows a burst of 1,000 and then 33 a second, and Node.js 20 has no setting for either. */
const BURST = 700;
const PER_SECOND = 33;
/** A reset that crosses the end of its call never shows, so each that does stands for up to this many calls. */
const MAX_CALLS_PER_RESET = 16;

/**
 * Each cancelled call is an HTTP/2 stream reset. After too many, nghttp2 ends the connection with an error, and with it
 * every other call. This asks the client to move to a new connection before that, which lets its calls finish.
 */
export function renewConnectionsBeforeResetLimit(server: Server): void {
  // grpc-js has no public way to its connections.
  const { http2Servers } = server as unknown as { http2Servers: ReadonlyMap<Http2Server, unknown> };
  for (const listener of http2Servers.keys()) listener.on("session", watchResets);
}

function watchResets(session: ServerHttp2Session): void {
  let [budget, refilledAt, unchargedCalls, isRenewed] = [BURST, performance.now(), 0, false];
  const charge = (): void => {
    const now = performance.now();
    budget = Math.min(budget + ((now - refilledAt) / 1000) * PER_SECOND, BURST);
    budget -= Math.min(Math.max(unchargedCalls, 1), MAX_CALLS_PER_RESET);
    [refilledAt, unchargedCalls] = [now, 0];
    if (budget > 0 || isRenewed || session.closed || session.destroyed) return;
    isRenewed = true;
    // Not close(): that would fail the next keep-alive ping, on which grpc-js drops the connection.
    session.goaway();
  };
  session.on("stream", (stream) => {
    unchargedCalls++;
    stream.on("close", () => {
      // A client also resets an upload that is answered before its end.
      if (stream.rstCode || stream.aborted || !stream.readableEnded) charge();
    });
  });
}
