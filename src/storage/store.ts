import type { Log } from "../base/log.js";
import type { ActionCache } from "./action-cache/action-cache.js";
import { StoredActionCache } from "./action-cache/stored-action-cache.js";
import type { ByteStore } from "./backends/byte-store.js";
import type { BlobStore } from "./blobs/blob-store.js";
import { VerifiedBlobStore } from "./blobs/verified-blob-store.js";

/** What a name in the config's `stores` stands for. */
export interface Store {
  readonly name: string;
  readonly blobs: BlobStore;
  /** Hits are not checked for completeness here, since a result's blobs may be in other stores. */
  readonly actions: ActionCache;
  readonly maxBlobBytes: number;
  /** Reading a blob twice costs no network traffic. */
  readonly isLocal: boolean;
  /** A large blob that has been read or written has a file on this machine. */
  readonly hasFiles?: boolean;
}

export function storeOn(bytes: ByteStore, { name, isLocal, log }: { name: string; isLocal: boolean; log: Log }): Store {
  return {
    name,
    isLocal,
    hasFiles: bytes.fileOf !== undefined,
    blobs: new VerifiedBlobStore(bytes, log),
    actions: new StoredActionCache(bytes),
    maxBlobBytes: bytes.maxValueBytes,
  };
}
