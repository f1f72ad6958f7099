import { type Digest, parseDigest } from "../reapi/digest.js";
import type { DigestFunction } from "../reapi/digest-function.js";
import { missingInputsOf } from "../reapi/missing-inputs.js";
import { statusOf } from "../reapi/status.js";
import type { hearthV1 } from "../reapi/wire/messages.js";

/** A client that uploads inputs only when they are read, and follows the console. */
export interface LazyClient {
  /** Settles when the blob has been uploaded. */
  supply(digest: Digest): Promise<void>;
  print(output: hearthV1.ConsoleOutput.$Properties): void;
}

/** Reads a blob. If the cache lacks it and there is a lazy client, it asks for it and reads again. */
export async function suppliedIfMissing<Value>(
  digest: Digest,
  supply: LazyClient["supply"] | undefined,
  read: () => Promise<Value>,
): Promise<Value> {
  try {
    return await read();
  } catch (error) {
    if (!supply || missingInputsOf(error).length === 0) throw error;
    await supply(digest);
    return read();
  }
}

/** Has the client upload a blob that an executor wants. Gives the answer to send back, which may be a failure. */
export async function answerWant(
  { id, digest }: hearthV1.Want.$Properties,
  fn: DigestFunction,
  supply: LazyClient["supply"],
): Promise<hearthV1.Supplied.$Properties> {
  try {
    await supply(parseDigest(digest, fn, "a wanted blob"));
    return { id };
  } catch (error) {
    return { id, status: statusOf(error) };
  }
}
