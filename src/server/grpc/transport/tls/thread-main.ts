// A thread that does the TLS of some connections, and relays their plain text to and from the main thread.
import { closeSync } from "node:fs";
import { Socket } from "node:net";
import { answerCalls } from "../../../../base/os/thread-group.js";
import { certificateNameOf } from "../../../access/certificate-name.js";
import { type Certificates, SOCKET_BUFFER_BYTES, shakeHands } from "./handshake.js";

/** The main thread pings each client every minute, so only a connection that it has given up is quiet for this long. */
const IDLE_TIMEOUT_MS = 180_000;

export interface TlsRequest extends Certificates {
  /** Descriptors, which become the thread's. */
  readonly encrypted: number;
  readonly plain: number;
}

/** The answer once the handshake has succeeded: the common name of the client's verified certificate, if it has one. */
export type TlsReply = string | undefined;

answerCalls<TlsRequest, TlsReply>(async (request) => {
  const encrypted = new Socket({ fd: request.encrypted });
  const secure = await shakeHands(encrypted, request).catch((error: unknown) => {
    encrypted.destroy();
    closeSync(request.plain);
    throw error;
  });
  const options = { fd: request.plain, highWaterMark: SOCKET_BUFFER_BYTES };
  const plain = new Socket(options);
  secure.setTimeout(IDLE_TIMEOUT_MS, () => secure.destroy());
  relay(secure, plain);
  relay(plain, secure);
  return certificateNameOf(secure);
});

/** What comes in one turn goes on in one write, so that the other side does not wake for each TLS record. */
function relay(from: Socket, to: Socket): void {
  from.on("data", () => {
    if (to.writableCorked) return;
    to.cork();
    setImmediate(() => to.uncork());
  });
  from.pipe(to);
  // "close" follows an error.
  from.on("error", () => {}).on("close", () => to.resume().destroySoon());
}
