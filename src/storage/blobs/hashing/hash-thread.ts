// A thread that hashes large blobs, a batch at a time.
import { answerCalls } from "../../../base/os/thread-group.js";
import { DIGEST_FUNCTIONS, type Hasher } from "../../../reapi/digest-function.js";

export interface HashRequest {
  /** The same for all requests about one blob. */
  readonly id: number;
  /** Of the digest function. */
  readonly name: string;
  /** Without one, the blob has ended. */
  readonly batch?: Uint8Array;
}

/** The hash of a blob that has ended, and else empty. */
export type HashReply = string;

const hashers = new Map<number, Hasher>();

answerCalls<HashRequest, HashReply>(({ id, name, batch }) => {
  const hasher = hashers.get(id) ?? DIGEST_FUNCTIONS.find((fn) => fn.name === name)?.createHasher();
  if (!hasher) throw new Error(`there is no digest function ${name}`);
  if (!batch) {
    hashers.delete(id);
    return hasher.digest("hex");
  }
  hashers.set(id, hasher);
  hasher.update(Buffer.from(batch.buffer, batch.byteOffset, batch.length));
  return "";
});
