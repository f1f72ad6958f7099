import { native, nativeAsync } from "../../../base/os/libc.js";
import type { DigestFunction } from "../../../reapi/digest-function.js";
import { offMainThread } from "../thread-pool.js";
import type { BatchHasher } from "./batch-hasher.js";

/** Room for the state, and for the hash, of any of OpenSSL's functions. */
const STATE_BYTES = 256;

/**
 * node:crypto hashes a stream only on the calling thread. The OpenSSL in Node.js has calls that keep their state in a
 * buffer, and so can run on any thread of the pool. Gives nothing if it has none for this function.
 */
export function openSslHashers({ name, emptyHash, hashLength }: DigestFunction): (() => BatchHasher) | undefined {
  const prefix = name.toUpperCase();
  const [init, final] = [native(`int ${prefix}_Init(void*)`), native(`int ${prefix}_Final(void*, void*)`)];
  const update = nativeAsync(`int ${prefix}_Update(void*, const void*, size_t)`);
  const create = (): BatchHasher => {
    const [state, hash] = [Buffer.alloc(STATE_BYTES), Buffer.alloc(STATE_BYTES)];
    init(state);
    return {
      update: (batch) => offMainThread(() => update(state, batch, batch.length)),
      digest(): string {
        final(hash, state);
        return hash.toString("hex", 0, hashLength / 2);
      },
    };
  };
  try {
    return create().digest() === emptyHash ? create : undefined;
  } catch {
    return undefined;
  }
}
