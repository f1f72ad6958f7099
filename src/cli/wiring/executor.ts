import { hostname } from "node:os";
import { Audit } from "../../executor/audit.js";
import { captureOnly } from "../../executor/capture-only.js";
import { withCost } from "../../executor/cost.js";
import { DirectoryShelf } from "../../executor/directory-shelf.js";
import { withExecutorMetadata } from "../../executor/executor-metadata.js";
import { IdleTime } from "../../executor/idle-time.js";
import { machinePlatform } from "../../executor/machine-platform.js";
import { withObservation } from "../../executor/observation.js";
import { OneShotRunner } from "../../executor/one-shot-runner.js";
import { routeToWorkers } from "../../executor/planned-runner.js";
import { Prefetcher } from "../../executor/prefetcher.js";
import { type PrewarmParts, prewarm } from "../../executor/prewarm.js";
import { ProtocolFinder } from "../../executor/protocol-finder.js";
import { Readiness } from "../../executor/readiness.js";
import { Slots } from "../../executor/slots.js";
import { withTreeCheck } from "../../executor/tree-check.js";
import { WorkerRunner } from "../../executor/worker-runner.js";
import { Code, HearthError } from "../../reapi/errors.js";
import type { ActionId, ExecutorLink } from "../../reapi/job.js";
import { sortedPlatform, VIRTUAL_PROPERTIES } from "../../reapi/platform.js";
import { InputChecker } from "../../storage/input-checker.js";
import { loadAction } from "../../storage/load-action.js";
import { InputLists } from "../../workers/input-list.js";
import { KeyMemory } from "../../workers/key-memory.js";
import type { WorkerPlanner } from "../../workers/planner.js";
import { WorkerPools } from "../../workers/pool/worker-pools.js";
import { LocalWorkerAdmin, type WorkerAdmin } from "../../workers/worker-admin.js";
import type { Context } from "../context.js";
import type { DataDir } from "./data-dir.js";
import { prepareMachine } from "./machine.js";
import type { Storage } from "./storage.js";

export interface Executor {
  readonly link: ExecutorLink;
  readonly admin: WorkerAdmin;
  readonly unsandboxedBecause: string | undefined;
  /** Kills the workers and ends all grace, so that cancelled actions do not hold up a shutdown. */
  interrupt(): void;
}

export interface ExecutorParts {
  readonly dataDir: DataDir;
  readonly storage: Storage;
  readonly planner: WorkerPlanner;
  withdraw(action: ActionId): Promise<void>;
}

export async function startExecutor(
  context: Context,
  { dataDir, storage, planner, withdraw }: ExecutorParts,
): Promise<Executor> {
  const { config, log, onStop } = context;
  const { slots, workers: settings, limits } = config;
  const { name = hostname(), sizeClass, prices, maxInfrastructureFailures, readinessPaths } = config.executor;
  const { blobs, directories } = storage;
  const memory = await KeyMemory.open(dataDir.workerKeys, log);
  onStop(() => memory.flush());
  const machine = await prepareMachine(context, dataDir, storage);

  const outputs = { blobs, maxOutputBytes: limits.outputSize };
  const shelf = new DirectoryShelf(machine.buildDirectories, 3 * slots);
  onStop(() => shelf.close());
  const { terminationGrace: terminationGraceMs } = config.executor;
  const oneShot = new OneShotRunner({ ...outputs, ...machine, shelf, maxLogBytes: limits.logSize, terminationGraceMs });

  const poolLimits = {
    maxPerKey: Math.min(settings.maxPerKey ?? slots, slots),
    maxTotal: settings.maxTotal ?? 4 * slots,
    idleTimeoutMs: settings.idleTimeout,
    memoryBytes: settings.memory,
  };
  const pools = new WorkerPools(poolLimits, { ...machine, ...storage, log });
  onStop(() => pools.close());
  const patience = {
    cancelGraceMs: settings.cancelGrace,
    silenceTimeoutMs: settings.silenceTimeout,
    terminationGraceMs,
  };
  const workers = new WorkerRunner({ ...outputs, ...patience, pools, inputLists: new InputLists(directories) });

  const finder = new ProtocolFinder({ workers, oneShot, memory, log });
  const rate = settings.auditRate;
  const audited = rate > 0 ? new Audit(finder, { rate, oneShot, blobs, memory, pools, log, withdraw }) : finder;
  const idleTime = new IdleTime();
  const isVirtual = config.buildDir === "virtual";
  const prefetcher =
    isVirtual && storage.fillsLocalCache && config.executor.prefetch ? new Prefetcher(storage) : undefined;
  const observed = withObservation(oneShot, { ...storage, prefetcher, log });
  const routed = routeToWorkers({ planner, memory, workers: audited, oneShot: observed });
  const checked = withTreeCheck(
    config.executor.captureOnly ? captureOnly : routed,
    new InputChecker(directories),
    !isVirtual,
  );
  const described = withExecutorMetadata(withCost(checked, prices), name);
  const runner = new Slots(idleTime.watch(described), { count: slots, maxInfrastructureFailures, log });
  const readiness = await Readiness.watch({ scratchFolder: dataDir.scratch, paths: readinessPaths, log });
  onStop(() => readiness.close());

  const { unsandboxedBecause } = machine;
  const offersNetwork = config.isolation.allowNetwork || unsandboxedBecause !== undefined;
  const warmUp = prewarmer(context, { memory, planner, workers, blobs, idleTime, slots, log }, pools);
  warmUp(memory.entries().map(([id]) => id));
  return {
    link: {
      name,
      slots,
      sizeClass,
      platform: sortedPlatform([
        ...machinePlatform(config.platform.properties, offersNetwork),
        ...(isVirtual ? VIRTUAL_PROPERTIES : []),
      ]),
      instances: ["*"],
      run: async (assignment, signal) =>
        runner.run({ ...(await loadAction(blobs, assignment.actionDigest)), ...assignment }, signal),
      slotsOutOfService: () => (readiness.isReady ? slots - runner.inService : slots),
      warmKeys: () => pools.warmKeys(slots),
      prewarm: (keys) => warmUp(memory.adopt(keys)),
    },
    unsandboxedBecause,
    admin: new LocalWorkerAdmin(pools, memory),
    interrupt(): void {
      pools.killAll();
      oneShot.interrupt();
    },
  };
}

/** Gives a function that prewarms keys, after those that it was given before. */
function prewarmer(
  { config, onStop }: Context,
  parts: PrewarmParts,
  pools: WorkerPools,
): (keyIds: readonly string[]) => void {
  const stop = new AbortController();
  let done = Promise.resolve();
  onStop(() => {
    stop.abort(new HearthError(Code.CANCELLED, "Hearth is shutting down"));
    pools.killAll();
    return done;
  });
  return (keyIds) => {
    if (config.workers.prewarm) done = done.then(() => prewarm(keyIds, parts, stop.signal));
  };
}
