import { type AsyncNativeCall, type NativeCall, native, nativeAsync } from "../../base/os/libc.js";
import { MiB } from "../../base/units.js";
import type { DigestFunction } from "../../reapi/digest-function.js";
import { offMainThread } from "./thread-pool.js";

/** A smaller blob is hashed in less than a millisecond. */
const MAX_INLINE_BYTES = MiB;
/** Each stream holds two. Fewer, larger ones would save waking a thread. */
const BATCH_BYTES = MiB / 2;
/** Room for the state, and for the hash, of any of OpenSSL's functions. */
const STATE_BYTES = 256;

/** Hashes a blob that comes in chunks. Await each `update`. */
export interface StreamHasher {
  update(chunk: Uint8Array): unknown;
  digest(encoding: "hex"): string | Promise<string>;
}

interface OpenSslFunction {
  readonly init: NativeCall;
  readonly update: AsyncNativeCall;
  readonly final: NativeCall;
}

const openSslFunctions = new Map<DigestFunction, OpenSslFunction | undefined>();

/** A large blob is hashed off the main thread, if the OpenSSL in Node.js has its function. */
export function streamHasher(fn: DigestFunction, size: number): StreamHasher {
  if (size <= MAX_INLINE_BYTES) return fn.createHasher();
  if (!openSslFunctions.has(fn)) openSslFunctions.set(fn, findInOpenSsl(fn));
  const found = openSslFunctions.get(fn);
  return found ? new BackgroundHasher(found, fn.hashLength) : fn.createHasher();
}

/** node:crypto hashes a stream only on the calling thread. These calls keep their state in a buffer of the caller's. */
function findInOpenSsl({ name, emptyHash }: DigestFunction): OpenSslFunction | undefined {
  const prefix = name.toUpperCase();
  const [init, final] = [native(`int ${prefix}_Init(void*)`), native(`int ${prefix}_Final(void*, void*)`)];
  const [state, hash] = [Buffer.alloc(STATE_BYTES), Buffer.alloc(STATE_BYTES)];
  try {
    init(state);
    final(hash, state);
  } catch {
    return undefined;
  }
  const update = nativeAsync(`int ${prefix}_Update(void*, const void*, size_t)`);
  return hash.toString("hex").startsWith(emptyHash) ? { init, update, final } : undefined;
}

/** Fills one batch while the other is hashed. It copies, since a chunk's memory may be reused or given away. */
class BackgroundHasher implements StreamHasher {
  private readonly state = Buffer.alloc(STATE_BYTES);
  private filling = Buffer.allocUnsafeSlow(BATCH_BYTES);
  private other = Buffer.allocUnsafeSlow(BATCH_BYTES);
  private filled = 0;
  private hashing: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly fn: OpenSslFunction,
    private readonly hashLength: number,
  ) {
    fn.init(this.state);
  }

  async update(chunk: Uint8Array): Promise<void> {
    for (let offset = 0; offset < chunk.length; ) {
      const part = chunk.subarray(offset, offset + BATCH_BYTES - this.filled);
      this.filling.set(part, this.filled);
      this.filled += part.length;
      offset += part.length;
      if (this.filled === BATCH_BYTES) await this.submit();
    }
  }

  async digest(): Promise<string> {
    await this.submit();
    await this.hashing;
    const hash = Buffer.alloc(STATE_BYTES);
    this.fn.final(hash, this.state);
    return hash.toString("hex", 0, this.hashLength / 2);
  }

  private async submit(): Promise<void> {
    await this.hashing;
    const [batch, length] = [this.filling, this.filled];
    [this.filling, this.other, this.filled] = [this.other, batch, 0];
    this.hashing = offMainThread(() => this.fn.update(this.state, batch, length));
    this.hashing.catch(() => {});
  }
}
