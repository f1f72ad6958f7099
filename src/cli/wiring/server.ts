import type { Config } from "../../config/schema.js";
import { BotSessions } from "../../scheduler/executors/bot-sessions.js";
import { listenGrpc } from "../../server/grpc/grpc-server.js";
import { addServices } from "../../server/grpc/services.js";
import { cacheRoutes } from "../../server/http/cache-routes.js";
import { listenHttp } from "../../server/http/http-server.js";
import { HEALTH_ROUTE, metricsRoute, type Route } from "../../server/http/route.js";
import type { Listener } from "../../server/listener.js";
import { Uploads } from "../../storage/blobs/uploads.js";
import { pageRoutes } from "../../web/routes.js";
import { FarmAdmin } from "../../workers/admin/farm-admin.js";
import { WorkerPlanner } from "../../workers/planning/planner.js";
import { pagesUrl, type Started } from "../banner.js";
import type { Context } from "../context.js";
import { claimDataDir } from "./data-dir.js";
import { startExecutor } from "./executor.js";
import { listenerOptionsOf } from "./listener-options.js";
import { startObservability } from "./observability.js";
import { startScheduler } from "./scheduler.js";
import { openStorage } from "./storage.js";

/** Wires `hearth serve`: every part in one process, with direct calls between them. */
export async function startServer(context: Context): Promise<Started> {
  const { config, log, onStop } = context;
  const options = await listenerOptionsOf(context);
  const dataDir = await claimDataDir(context);
  let routes: readonly Route[] | undefined;
  const http = await listenHttp(config.http, () => routes, options);
  onStop(() => http.close());

  const storage = await openStorage(context, dataDir);
  const { blobs, actionCache } = storage;
  const uploads = new Uploads(blobs, config.uploadExpiry);
  onStop(() => uploads.close());
  const parts = { dataDir, storage, planner: new WorkerPlanner({ ...storage, ...config.workers }) };
  const observability = await startObservability(context, {
    folder: dataDir.history,
    blobs,
    baseUrl: pagesUrl(http.address, config),
  });
  const scheduler = await startScheduler(context, { ...parts, ...observability });
  observability.metrics.watch(scheduler, storage.leaves);
  const executor =
    config.slots > 0
      ? await startExecutor(context, { ...parts, withdraw: (action) => actionCache.remove(action) })
      : undefined;
  const admin = new FarmAdmin();
  if (executor) {
    scheduler.join(executor.link);
    admin.add(executor.link.name, executor.admin);
  }
  const bots = new BotSessions(scheduler, blobs, config.execution.botSessionTimeout);

  const listeners: (Listener & Pick<Config, "services">)[] = [];
  onStop(async () => {
    routes = undefined;
    const stopped = Promise.all([scheduler.close(), ...listeners.map((listener) => listener.close())]);
    bots.close();
    executor?.interrupt();
    await stopped;
  });
  const served = { ...storage, ...observability, uploads, scheduler, bots, admin, log };
  // The main address opens last, since an open port there tells scripts that all is ready.
  for (const { listen, services } of [...config.endpoints, config]) {
    listeners.unshift({
      ...(await listenGrpc(listen, (router) => addServices(router, services, served), options)),
      services,
    });
  }
  const servesCache = listeners.some(({ services }) => services.includes("cache"));
  routes = [
    HEALTH_ROUTE,
    metricsRoute(observability.metrics.registry),
    ...(servesCache ? cacheRoutes({ ...storage, spoolFolder: dataDir.root }) : []),
    ...pageRoutes(served),
  ];
  const { unsandboxedBecause, staging } = executor ?? {};
  return { endpoints: listeners, http: http.address, unsandboxedBecause, staging };
}
