import type { Config } from "../../config/schema.js";
import { formatAddress, isLoopback } from "../../reapi/address.js";
import { failedPrecondition } from "../../reapi/errors.js";
import { Scheduler } from "../../scheduler/scheduler.js";
import { serveActionCache } from "../../server/grpc/action-cache-service.js";
import { serveByteStream } from "../../server/grpc/byte-stream-service.js";
import { serveCacheAdmin } from "../../server/grpc/cache-admin-service.js";
import { serveCapabilities } from "../../server/grpc/capabilities-service.js";
import { serveCas } from "../../server/grpc/cas-service.js";
import { serveChunking } from "../../server/grpc/chunking-service.js";
import { serveExecution } from "../../server/grpc/execution-service.js";
import { listenGrpc } from "../../server/grpc/grpc-server.js";
import { serveOperations } from "../../server/grpc/operations-service.js";
import type { Router } from "../../server/grpc/router.js";
import { serveWorkers } from "../../server/grpc/workers-service.js";
import { cacheRoutes } from "../../server/http/cache-routes.js";
import { listenHttp } from "../../server/http/http-server.js";
import { HEALTH_ROUTE, type Route } from "../../server/http/route.js";
import type { Listener } from "../../server/listener.js";
import { ChunkedBlobs } from "../../storage/chunking/chunked-blobs.js";
import { Uploads } from "../../storage/uploads.js";
import { WorkerPlanner } from "../../workers/planner.js";
import type { Started } from "../banner.js";
import type { Context } from "../context.js";
import { claimDataDir } from "./data-dir.js";
import { startExecutor } from "./executor.js";
import { openStorage } from "./storage.js";

/** Wires `hearth serve`: every part in one process, with direct calls between them. */
export async function startServer(context: Context): Promise<Started> {
  const { config, log, onStop } = context;
  refuseOpenAccess(context);
  const dataDir = await claimDataDir(context);
  let routes: readonly Route[] | undefined;
  const http = await listenHttp(config.http, () => routes, log);
  onStop(() => http.close());

  const storage = await openStorage(context, dataDir);
  const { blobs, actionCache, maxBlobBytes } = storage;
  const uploads = new Uploads(blobs, config.uploadExpiry);
  onStop(() => uploads.close());
  const planner = new WorkerPlanner({ ...storage, ...config.workers });
  const scheduler = new Scheduler({
    ...storage,
    defaultTimeoutMs: config.execution.defaultTimeout,
    maxTimeoutMs: config.execution.maxTimeout,
    abandonAfterMs: config.execution.abandonAfter,
    maxOperations: config.execution.maxOperations,
    ignoredProperties: config.platform.ignore,
    priorityOf: (job) => planner.priorityOf(job),
    log,
  });
  const executor = config.slots > 0 ? await startExecutor(context, { dataDir, storage, planner }) : undefined;
  if (executor) scheduler.addExecutor(executor.link);

  const addServices = (router: Router, services: Config["services"]): void => {
    const [caches, executes] = [services.includes("cache"), services.includes("execution")];
    serveCapabilities(router, { caches, executes: executes && executor !== undefined, maxBlobBytes });
    if (caches) {
      serveCas(router, blobs);
      serveChunking(router, new ChunkedBlobs(blobs, actionCache));
      serveByteStream(router, blobs, uploads);
      serveActionCache(router, actionCache, blobs);
      serveCacheAdmin(router, storage.leaves);
    }
    if (executes) {
      serveExecution(router, scheduler, blobs);
      serveOperations(router, scheduler.operations);
      if (executor) serveWorkers(router, executor.admin);
    }
  };
  const listeners: Listener[] = [];
  onStop(async () => {
    routes = undefined;
    const stopped = Promise.all([...listeners.map((listener) => listener.close()), scheduler.close()]);
    executor?.interrupt();
    await stopped;
  });
  // The main address opens last, since an open port there tells scripts that all is ready.
  const endpoints: Started["endpoints"][number][] = [];
  for (const { listen, services } of [...config.endpoints, config]) {
    const listener = await listenGrpc(listen, (router) => addServices(router, services), log);
    listeners.push(listener);
    endpoints.unshift({ address: listener.address, services });
  }
  routes = [
    HEALTH_ROUTE,
    ...(endpoints.some(({ services }) => services.includes("cache")) ? cacheRoutes(blobs, actionCache) : []),
  ];
  return { endpoints, http: http.address, unsandboxedBecause: executor?.unsandboxedBecause };
}

function refuseOpenAccess({ config }: Context): void {
  const open = [config.listen, config.http, ...config.endpoints.map(({ listen }) => listen)].find(
    (address) => !isLoopback(address),
  );
  if (!open || config.allowUnauthenticated) return;
  throw failedPrecondition(
    `anyone who can reach ${formatAddress(open)} could run commands on this machine and poison the cache. ` +
      "Pass --allow-unauthenticated if the network is trusted.",
  );
}
