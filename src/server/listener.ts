import { type Address, formatAddress } from "../reapi/address.js";
import { failedPrecondition, type HearthError, messageOf } from "../reapi/errors.js";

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
