import type { Config } from "./schema.js";

/** The keys and the stored data that the config names, none of which an action may see. */
export function secretPathsOf(config: Config): string[] {
  const ofStores = Object.values(config.stores).flatMap((store) => {
    if (store.type === "disk") return store.path;
    return store.type === "grpc" ? [store.key, store.apiKeyFile] : undefined;
  });
  return [
    config.filePool.path,
    config.workers.snapshots.secretFile,
    config.tls?.key,
    config.executor.key,
    config.executor.apiKeyFile,
    config.actionLog?.key,
    config.actionLog?.apiKeyFile,
    config.redis?.key,
    config.containers.authFile,
    ...ofStores,
  ]
    .filter((path) => path !== undefined)
    .map(config.pathFrom);
}
