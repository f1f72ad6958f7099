import { closeSync } from "node:fs";
import { createRequire } from "node:module";
import { Socket } from "node:net";
import { checked, closeOnExec, native } from "../../../base/os/libc.js";
import { ThreadGroup } from "../../../base/os/thread-group.js";
import type { TlsIdentity } from "../../listener.js";
import type { TlsReply, TlsRequest } from "./tls-thread.js";

const duplicate = native("int dup(int)");
const socketPair = native("int socketpair(int, int, int, void*)");
const [UNIX, STREAM] = [1, 1];

const threads = new ThreadGroup<TlsRequest, TlsReply>(createRequire(import.meta.url).resolve("#tls-thread"));

/** Who is at the other end of a connection. */
export interface Remote {
  readonly address: string | undefined;
  /** The common name of a client certificate that TLS has verified. */
  readonly certificateName?: string | undefined;
}

/** Hands a new connection, of which nothing has been read, to a thread. After the handshake it gives the plain text. */
export async function decrypt(
  socket: Socket,
  { cert, key, clientCa }: TlsIdentity,
): Promise<{ plain: Socket; remote: Remote }> {
  const address = socket.remoteAddress;
  const [thread, { encrypted, plain, own }] = [threads.next(), takeOver(socket)];
  try {
    const pem = { cert: cert.toString(), key: key.toString(), ca: clientCa?.toString() };
    const certificateName = await thread.call({ encrypted, plain, ...pem });
    return { plain: new Socket({ fd: own }), remote: { address, certificateName } };
  } catch (error) {
    closeSync(own);
    throw error;
  }
}

/** Node.js cannot pass a socket to a thread, nor does it give a public name to its descriptor. */
function takeOver(socket: Socket): { encrypted: number; plain: number; own: number } {
  const { fd } = (socket.setNoDelay() as Socket & { _handle: { fd: number } })._handle;
  const [encrypted, ends] = [checked(duplicate(fd), "dup"), Buffer.alloc(8)];
  socket.destroy();
  try {
    checked(socketPair(UNIX, STREAM, 0, ends), "socketpair");
  } catch (error) {
    closeSync(encrypted);
    throw error;
  }
  const descriptors = { encrypted, plain: ends.readInt32LE(0), own: ends.readInt32LE(4) };
  for (const descriptor of Object.values(descriptors)) closeOnExec(descriptor);
  return descriptors;
}
