import { formatAddress, isLoopback } from "../../reapi/address.js";
import { failedPrecondition } from "../../reapi/errors.js";
import { Scheduler } from "../../scheduler/scheduler.js";
import { serveActionCache } from "../../server/grpc/action-cache-service.js";
import { serveByteStream } from "../../server/grpc/byte-stream-service.js";
import { serveCapabilities } from "../../server/grpc/capabilities-service.js";
import { serveCas } from "../../server/grpc/cas-service.js";
import { serveExecution } from "../../server/grpc/execution-service.js";
import { listenGrpc } from "../../server/grpc/grpc-server.js";
import { serveOperations } from "../../server/grpc/operations-service.js";
import type { Router } from "../../server/grpc/router.js";
import { serveWorkers } from "../../server/grpc/workers-service.js";
import { listenHttp } from "../../server/http/http-server.js";
import { WorkerPlanner } from "../../workers/planner.js";
import type { Started } from "../banner.js";
import type { Context } from "../run-until-signalled.js";
import { claimDataDir } from "./data-dir.js";
import { startExecutor } from "./executor.js";
import { openStorage } from "./storage.js";

/** Wires `hearth serve`: every part in one process, with direct calls between them. */
export async function startServer(context: Context): Promise<Started> {
  const { config, log, onStop } = context;
  refuseOpenAccess(context);
  const dataDir = await claimDataDir(context);
  let ready = false;
  const http = await listenHttp(config.http, () => ready);
  onStop(() => http.close());

  const storage = await openStorage(context, dataDir);
  const { blobs, actionCache, maxBlobBytes } = storage;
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

  const addServices = (router: Router): void => {
    serveCapabilities(router, { executes: executor !== undefined, maxBlobBytes });
    serveCas(router, blobs);
    serveByteStream(router, blobs);
    serveActionCache(router, actionCache, blobs);
    serveExecution(router, scheduler, blobs);
    serveOperations(router, scheduler.operations);
    if (executor) serveWorkers(router, executor.admin);
  };
  const grpc = await listenGrpc(config.listen, addServices, log);
  ready = true;
  onStop(async () => {
    ready = false;
    const stopped = Promise.all([grpc.close(), scheduler.close()]);
    executor?.interrupt();
    await stopped;
  });
  return { grpc: grpc.address, http: http.address, unsandboxedBecause: executor?.unsandboxedBecause };
}

function refuseOpenAccess({ config }: Context): void {
  const open = [config.listen, config.http].find((address) => !isLoopback(address));
  if (!open || config.allowUnauthenticated) return;
  throw failedPrecondition(
    `anyone who can reach ${formatAddress(open)} could run commands on this machine and poison the cache. ` +
      "Pass --allow-unauthenticated if the network is trusted.",
  );
}
