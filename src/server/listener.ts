import { type Address, formatAddress } from "../base/address.js";
import { failedPrecondition, type HearthError, messageOf } from "../base/errors.js";
import type { Log } from "../base/log.js";
import type { Authenticator } from "./access/authenticator.js";

/** PEM. With `clientCa`, a client must show a certificate from that authority. */
export interface TlsIdentity {
  readonly cert: Buffer;
  readonly key: Buffer;
  readonly clientCa: Buffer | undefined;
}

/** What guards every address. */
export interface ListenerOptions {
  readonly tls: TlsIdentity | undefined;
  readonly authenticator: Authenticator;
  /** Without authentication, HTTP answers only to these names and to IP addresses. */
  readonly hostNames?: readonly string[] | undefined;
  readonly stallTimeoutMs: number;
  readonly log: Log;
}

export interface Listener {
  /** With the real port, if 0 was asked for. */
  readonly address: Address;
  close(): Promise<void>;
}

export function cannotListen(address: Address, flag: string, cause: unknown): HearthError {
  const detail = messageOf(cause);
  const reason = detail.includes("EADDRINUSE") ? "the port is already in use" : detail;
  return failedPrecondition(
    `cannot listen on ${formatAddress(address)}: ${reason}. Choose another address with ${flag}.`,
  );
}
