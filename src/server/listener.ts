import { type Address, formatAddress } from "../base/address.js";
import { failedPrecondition, type HearthError, messageOf } from "../base/errors.js";
import type { Log } from "../base/log.js";
import type { DigestFunction } from "../reapi/digest-function.js";
import type { AccessLog } from "./access/access-log.js";
import type { Authenticator } from "./access/authenticator.js";
import type { Quotas } from "./access/quotas.js";
import type { OpenCalls } from "./open-calls.js";

/** PEM. With `clientCa`, a client must show a certificate from that authority. */
export interface TlsIdentity {
  readonly cert: Buffer;
  readonly key: Buffer;
  readonly clientCa: Buffer | undefined;
  /** Whether gRPC connections are decrypted off the main thread. */
  readonly onThreads: boolean;
}

/** What guards every address. */
export interface ListenerOptions {
  readonly tls: TlsIdentity | undefined;
  readonly authenticator: Authenticator;
  readonly quotas: Quotas;
  readonly accessLog?: AccessLog | undefined;
  /** Without authentication, HTTP answers only to these names and to IP addresses. */
  readonly hostNames?: readonly string[] | undefined;
  readonly defaultDigestFunction?: DigestFunction | undefined;
  readonly stallTimeoutMs: number;
  readonly log: Log;
}

export interface Listener {
  /** With the real port, if 0 was asked for. */
  readonly address: Address;
  /** New connections get this certificate. */
  useTls(identity: TlsIdentity): void;
  /** Takes no more connections, asks its clients to go elsewhere, and settles when their calls are done. */
  drain(): Promise<void>;
  readonly calls: OpenCalls;
  close(): Promise<void>;
}

export function cannotListen(address: Address, flag: string, cause: unknown): HearthError {
  const detail = messageOf(cause);
  const reason = detail.includes("EADDRINUSE") ? "the port is already in use" : detail;
  return failedPrecondition(
    `cannot listen on ${formatAddress(address)}: ${reason}. Choose another address with ${flag}.`,
  );
}
