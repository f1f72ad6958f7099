import type { Chunks } from "./blob-store.js";

/**
 * A bounded place for bytes under keys, on which blobs and action results are kept.
 * It may lose or damage any value: those who use it check what they read.
 */
export interface ByteStore {
  /** Whether each key has a value. Renews those that do. */
  has(keys: readonly string[]): Promise<boolean[]>;
  /** Renews the value. Fails with NOT_FOUND. */
  read(key: string): AsyncIterable<Uint8Array>;
  /** The value becomes visible only if the chunks end without an error. They add up to `size`. */
  write(key: string, size: number, chunks: Chunks): Promise<void>;
  remove(key: string): Promise<void>;
}
