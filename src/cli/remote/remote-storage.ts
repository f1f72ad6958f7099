import type { DirectorySource } from "../../reapi/directory.js";
import type { GrpcClient } from "../../reapi/grpc-client.js";
import type { ActionCache } from "../../storage/action-cache.js";
import type { BlobStore } from "../../storage/blob-store.js";
import { DirectoryCache } from "../../storage/directory-cache.js";
import { grpcStore } from "../../storage/remote/grpc-store.js";

export interface RemoteStorage {
  readonly blobs: BlobStore;
  readonly directories: DirectorySource;
  /** Its instance name is already given. */
  readonly actionCache: ActionCache;
}

export function remoteStorage(client: GrpcClient, instanceName: string): RemoteStorage {
  const { blobs, actions } = grpcStore("server", client, instanceName);
  return { blobs, directories: new DirectoryCache(blobs), actionCache: actions };
}
