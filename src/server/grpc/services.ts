import type { Witness } from "../../events/witness.js";
import { Methods } from "../../reapi/methods.js";
import type { BotSessions } from "../../scheduler/bot-sessions.js";
import { farmStatusOf } from "../../scheduler/farm-status.js";
import type { BlobStore } from "../../storage/blob-store.js";
import { ChunkedBlobs } from "../../storage/chunking/chunked-blobs.js";
import type { Leaf } from "../../storage/inspection.js";
import type { TwoPhaseCache } from "../../storage/observed/two-phase-cache.js";
import type { Uploads } from "../../storage/uploads.js";
import { serveActionCache } from "./action-cache-service.js";
import { serveBots } from "./bots-service.js";
import { serveBuildEvents } from "./build-events-service.js";
import { serveByteStream } from "./byte-stream-service.js";
import { serveCacheAdmin } from "./cache-admin-service.js";
import { serveCapabilities } from "./capabilities-service.js";
import { serveCas } from "./cas-service.js";
import { serveChunking } from "./chunking-service.js";
import { serveExecution } from "./execution-service.js";
import { type ExecutorsParts, serveExecutors } from "./executors-service.js";
import { serveLazyExecution } from "./lazy-execution-service.js";
import { serveOperations } from "./operations-service.js";
import type { Router } from "./router.js";
import { serveWorkers } from "./workers-service.js";

export interface Served extends ExecutorsParts {
  readonly blobs: BlobStore;
  readonly maxBlobBytes: number;
  readonly uploads: Uploads;
  readonly leaves: readonly Leaf[];
  readonly bots: BotSessions;
  readonly witness: Witness;
  readonly twoPhase: TwoPhaseCache;
}

/** Gives one address its services, and the capabilities that are true of them. */
export function addServices(router: Router, services: readonly ("cache" | "execution")[], served: Served): void {
  const { blobs, actionCache, scheduler } = served;
  const [caches, executes] = [services.includes("cache"), services.includes("execution")];
  serveCapabilities(router, { caches, executes, maxBlobBytes: served.maxBlobBytes });
  serveBuildEvents(router, served.witness.recorder);
  if (caches) {
    serveCas(router, blobs);
    serveChunking(router, new ChunkedBlobs(blobs, actionCache));
    serveByteStream(router, blobs, served.uploads);
    serveActionCache(router, actionCache, served);
    serveCacheAdmin(router, served.leaves);
  }
  if (executes) {
    serveExecution(router, served);
    serveLazyExecution(router, served);
    serveOperations(router, scheduler.operations);
    serveExecutors(router, served);
    serveBots(router, served.bots);
    serveWorkers(router, served.admin);
    router.unary(Methods.getFarmStatus, async () => farmStatusOf(scheduler));
  }
}
