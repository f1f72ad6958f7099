import { closeSync } from "node:fs";
import { createRequire } from "node:module";
import { Socket } from "node:net";
import { checked, closeOnExec, native } from "../../../../base/os/libc.js";
import { ThreadGroup } from "../../../../base/os/thread-group.js";
import { certificateNameOf } from "../../../access/certificate-name.js";
import type { TlsIdentity } from "../../../listener.js";
import { type Certificates, shakeHands } from "./handshake.js";
import type { TlsReply, TlsRequest } from "./thread-main.js";

const duplicate = native("int dup(int)");
const socketPair = native("int socketpair(int, int, int, void*)");
const [UNIX, STREAM] = [1, 1];

const threads = new ThreadGroup<TlsRequest, TlsReply>(createRequire(import.meta.url).resolve("#tls-thread"));

interface Decrypted {
  readonly plain: Socket;
  readonly certificateName: string | undefined;
}

/** Takes a new connection, of which nothing has been read. After the handshake it gives the plain text. */
export async function decrypt(socket: Socket, { cert, key, clientCa, onThreads }: TlsIdentity): Promise<Decrypted> {
  const certificates = { cert: cert.toString(), key: key.toString(), ca: clientCa?.toString() };
  if (onThreads) return decryptOnThread(socket, certificates);
  const plain = await shakeHands(socket, certificates);
  return { plain, certificateName: certificateNameOf(plain) };
}

async function decryptOnThread(socket: Socket, certificates: Certificates): Promise<Decrypted> {
  const [thread, { encrypted, plain, own }] = [threads.next(), takeOver(socket)];
  try {
    const certificateName = await thread.call({ encrypted, plain, ...certificates });
    return { plain: new Socket({ fd: own }), certificateName };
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
