import type { TLSSocket } from "node:tls";

/** The common name of the client's certificate, if it has shown one that is verified. */
export function certificateNameOf(socket: TLSSocket): string | undefined {
  return socket.authorized ? socket.getPeerCertificate().subject?.CN?.toString() : undefined;
}
