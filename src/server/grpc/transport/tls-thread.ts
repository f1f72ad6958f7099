// A thread that does the TLS of some connections, and relays their plain text to and from the main thread.
import { closeSync } from "node:fs";
import { Socket } from "node:net";
import { createServer, type TLSSocket } from "node:tls";
import { answerCalls } from "../../../base/os/thread-group.js";
import { KiB } from "../../../base/units.js";

/** The main thread pings each client every minute, so only a connection that it has given up is quiet for this long. */
const IDLE_TIMEOUT_MS = 180_000;
const RELAY_BYTES = 256 * KiB;

export interface TlsRequest {
  /** Descriptors, which become the thread's. */
  readonly encrypted: number;
  readonly plain: number;
  /** PEM. With `ca`, the client must show a certificate from that authority. */
  readonly cert: string;
  readonly key: string;
  readonly ca: string | undefined;
}

/** The answer once the handshake has succeeded: the common name of the client's verified certificate, if it has one. */
export type TlsReply = string | undefined;

answerCalls<TlsRequest, TlsReply>(async (request) => {
  const encrypted = new Socket({ fd: request.encrypted }).on("error", ignore);
  const secure = await shakeHands(encrypted, request).catch((error: unknown) => {
    encrypted.destroy();
    closeSync(request.plain);
    throw error;
  });
  const options = { fd: request.plain, highWaterMark: RELAY_BYTES };
  const plain = new Socket(options);
  secure.setTimeout(IDLE_TIMEOUT_MS, () => secure.destroy());
  relay(secure, plain);
  relay(plain, secure);
  return secure.authorized ? secure.getPeerCertificate().subject?.CN?.toString() : undefined;
});

/** Only a tls.Server verifies clients. One for each connection always has the current certificates. */
function shakeHands(socket: Socket, { cert, key, ca }: TlsRequest): Promise<TLSSocket> {
  const options = { cert, key, ca, requestCert: ca !== undefined, ALPNProtocols: ["h2"], highWaterMark: RELAY_BYTES };
  return new Promise((resolve, reject) => {
    socket.on("close", () => reject(new Error("the connection ended during its handshake")));
    createServer(options, resolve).on("tlsClientError", reject).emit("connection", socket);
  });
}

/** What comes in one turn goes on in one write, so that the other side does not wake for each TLS record. */
function relay(from: Socket, to: Socket): void {
  from.on("data", () => {
    if (to.writableCorked) return;
    to.cork();
    setImmediate(() => to.uncork());
  });
  from.pipe(to);
  from.on("error", ignore).on("close", () => to.resume().destroySoon());
}

/** "close" follows an error. */
function ignore(): void {}
