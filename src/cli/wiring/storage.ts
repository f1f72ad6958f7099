import type { DirectorySource } from "../../reapi/directory.js";
import type { ActionCache } from "../../storage/action-cache.js";
import type { BlobStore } from "../../storage/blob-store.js";
import { withCompletenessCheck } from "../../storage/complete-action-cache.js";
import { DirectoryCache } from "../../storage/directory-cache.js";
import { DiskStore } from "../../storage/disk/disk-store.js";
import { StoredActionCache } from "../../storage/stored-action-cache.js";
import { VerifiedBlobStore } from "../../storage/verified-blob-store.js";
import type { Context } from "../run-until-signalled.js";
import type { DataDir } from "./data-dir.js";

export interface Storage {
  readonly blobs: BlobStore;
  readonly actionCache: ActionCache;
  readonly directories: DirectorySource;
  readonly maxBlobBytes: number;
}

export async function openStorage({ config, log, onStop }: Context, dataDir: DataDir): Promise<Storage> {
  const disk = await DiskStore.open({ directory: dataDir.cache, maxBytes: config.maxCacheSize, log });
  onStop(() => disk.close());
  const blobs = new VerifiedBlobStore(disk, log);
  return {
    blobs,
    actionCache: withCompletenessCheck(new StoredActionCache(disk), blobs),
    directories: new DirectoryCache(blobs),
    maxBlobBytes: disk.maxValueBytes,
  };
}
