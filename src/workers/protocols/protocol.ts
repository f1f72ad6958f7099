import { type HearthError, invalidArgument, quote } from "../../base/errors.js";
import { MiB } from "../../base/units.js";

export const PROTOCOL_NAMES = ["proto", "json"] as const;
export type ProtocolName = (typeof PROTOCOL_NAMES)[number];

export const MAX_RESPONSE_BYTES: number = 64 * MiB;

/** A WorkRequest less its inputs, which are encoded apart so that they can be cached. */
export interface RequestHead {
  readonly arguments?: readonly string[];
  readonly requestId: number;
  readonly cancel?: boolean;
  readonly verbosity?: number;
  readonly sandboxDir?: string;
}

export interface WorkResponse {
  readonly exitCode: number;
  readonly output: string;
  readonly requestId: number;
  readonly wasCancelled: boolean;
}

export interface ResponseDecoder {
  /** Gives the responses that the chunk completes. Throws as soon as the bytes cannot become one. */
  push(chunk: Buffer): WorkResponse[];
  /** The start of a response that has not ended yet. */
  unfinished(): Buffer | undefined;
}

export interface Protocol {
  readonly name: ProtocolName;
  /** Encoded inputs can be joined by plain concatenation. */
  encodeInput(path: string, hash: string): Uint8Array;
  encodeRequest(head: RequestHead, inputs: Buffer): Buffer;
  createDecoder(): ResponseDecoder;
}

/** The message completes a sentence that starts with the worker's name. */
export function notAResponse(bytes: Buffer): HearthError {
  const excerpt = quote(bytes.subarray(0, 200).toString().trimEnd());
  return invalidArgument(`wrote text where a WorkResponse was due: ${excerpt}. Send its logs to stderr.`);
}
