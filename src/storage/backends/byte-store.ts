import { Code, HearthError, invalidArgument } from "../../base/errors.js";
import { formatBytes } from "../../base/units.js";
import type { Chunks } from "../blobs/blob-store.js";

export interface StoredValue {
  readonly key: string;
  readonly size: number;
  /** Unlike ByteStore's own, it does not renew the value. */
  read(): AsyncIterable<Uint8Array>;
}

export interface Occupancy {
  readonly entries: number;
  readonly bytes: number;
  readonly maxBytes?: number;
}

/**
 * A bounded place for bytes under keys, on which blobs and action results are kept.
 * It may lose or damage any value: those who use it check what they read.
 */
export interface ByteStore {
  readonly maxValueBytes: number;
  /** The size of each key's value, if it has one. Renews those that do. */
  sizes(keys: readonly string[]): Promise<(number | undefined)[]>;
  /** Renews the value. Fails with NOT_FOUND, also if `size` is given and the value has another. */
  read(key: string, size?: number): AsyncIterable<Uint8Array>;
  /** The value becomes visible only if the chunks end without an error. They add up to `size`. */
  write(key: string, size: number, chunks: Chunks): Promise<void>;
  remove(key: string): Promise<void>;
  /** The file that holds a value, if it has one of its own. Renews the value. */
  fileOf?(key: string, size: number): string | undefined;
  /** Stores a value by moving its file. Says whether it could: the file may be on another file system. */
  moveIn?(key: string, size: number, path: string): Promise<boolean>;
}

/** For operators' tools. */
export interface Inventory {
  occupancy(): Promise<Occupancy>;
  scan(): AsyncIterable<StoredValue>;
}

export function notStored(key: string): HearthError {
  return new HearthError(Code.NOT_FOUND, `${key} is not in the cache`);
}

export function checkFits(size: number, maxValueBytes: number): void {
  if (size <= maxValueBytes) return;
  throw invalidArgument(
    `a blob of ${formatBytes(size)} is larger than the ${formatBytes(maxValueBytes)} that this cache can hold ` +
      "in one piece. Raise --max-cache-size, or the store's maxSize.",
  );
}
