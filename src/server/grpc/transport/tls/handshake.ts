import type { Socket } from "node:net";
import { createServer, type TLSSocket } from "node:tls";
import { KiB } from "../../../../base/units.js";

export const SOCKET_BUFFER_BYTES: number = 256 * KiB;

/** PEM. With `ca`, the client must show a certificate from that authority. */
export interface Certificates {
  readonly cert: string;
  readonly key: string;
  readonly ca: string | undefined;
}

/** Only a tls.Server verifies clients. One for each connection always has the current certificates. */
export function shakeHands(socket: Socket, { cert, key, ca }: Certificates): Promise<TLSSocket> {
  const options = { requestCert: ca !== undefined, ALPNProtocols: ["h2"], highWaterMark: SOCKET_BUFFER_BYTES };
  return new Promise((resolve, reject) => {
    socket.on("error", reject).on("close", () => reject(new Error("the connection ended during its handshake")));
    createServer({ ...options, cert, key, ca }, resolve)
      .on("tlsClientError", reject)
      .emit("connection", socket);
  });
}
