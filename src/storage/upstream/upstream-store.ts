import type { GrpcClient } from "../../rpc/grpc-client.js";
import type { Store } from "../store.js";
import { GrpcActionCache } from "./grpc-action-cache.js";
import { GrpcBlobStore } from "./grpc-blob-store.js";

/** Another REAPI server, as a store. */
export function upstreamStore(name: string, client: GrpcClient, instanceName: string): Store {
  return {
    name,
    blobs: new GrpcBlobStore(client, instanceName),
    actions: new GrpcActionCache(client, instanceName),
    maxBlobBytes: Number.POSITIVE_INFINITY,
    isLocal: false,
  };
}
