import { hostname } from "node:os";
import { Code, HearthError } from "../../base/errors.js";
import type { ScratchStats } from "../../build-dir/scratch-budget.js";
import { captureOnly } from "../../executor/decorators/capture-only.js";
import { withCost } from "../../executor/decorators/cost.js";
import { withExecutorMetadata } from "../../executor/decorators/executor-metadata.js";
import { Slots } from "../../executor/decorators/slots.js";
import { withTreeCheck } from "../../executor/decorators/tree-check.js";
import { JobImages } from "../../executor/job-images.js";
import { machinePlatform } from "../../executor/machine-platform.js";
import { DirectoryPool } from "../../executor/one-shot/directory-pool.js";
import { withObservation } from "../../executor/one-shot/observation.js";
import { OneShotRunner } from "../../executor/one-shot/one-shot-runner.js";
import { Prefetcher } from "../../executor/prefetch/prefetcher.js";
import { Readiness } from "../../executor/readiness.js";
import { routeToWorkers } from "../../executor/route-to-workers.js";
import { mayBeExecutorsFault } from "../../jobs/blame.js";
import type { ExecutorLink } from "../../jobs/executor-link.js";
import { LiveLogs } from "../../jobs/live-logs.js";
import type { ActionId } from "../../reapi/action-id.js";
import { CONTAINER_IMAGE, REGISTRY_PROPERTY } from "../../reapi/container-image.js";
import { sortedPlatform, VIRTUAL_PROPERTIES } from "../../reapi/platform.js";
import { statusOf } from "../../reapi/status.js";
import type { ExecuteResponse } from "../../reapi/wire/messages.js";
import type { ImageStatus } from "../../sandbox/images/images.js";
import { InputChecker } from "../../storage/inputs/input-checker.js";
import { loadAction } from "../../storage/inputs/load-action.js";
import { probeWriting } from "../../storage/probe.js";
import { answerAdminCall } from "../../workers/admin/executor-admin.js";
import { LocalWorkerAdmin } from "../../workers/admin/worker-admin.js";
import { WorkerKeyStore } from "../../workers/key-store.js";
import type { WorkerPlanner } from "../../workers/planning/planner.js";
import { WorkerPools } from "../../workers/pool/worker-pools.js";
import { IdleTime } from "../../workers/prewarm/idle-time.js";
import { type PrewarmParts, prewarm } from "../../workers/prewarm/prewarm.js";
import { InputLists } from "../../workers/protocols/input-list.js";
import { Audit } from "../../workers/runners/audit.js";
import { ProtocolFinder } from "../../workers/runners/protocol-finder.js";
import { WorkerRunner } from "../../workers/runners/worker-runner.js";
import type { Context } from "../context.js";
import type { DataDir } from "./data-dir.js";
import { prepareMachine } from "./machine.js";
import { openSnapshots, startTakingSnapshots } from "./snapshots.js";
import type { Storage } from "./storage.js";

/** A shutdown waits for prewarming. The pull itself goes on. */
const PREWARM_PULL_MS = 5000;

export interface Executor {
  readonly link: ExecutorLink;
  /** Why it takes no actions, if it does not. */
  fault(): string | undefined;
  /** How inputs get into its build directories. */
  readonly staging: string;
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
  const keyStore = await WorkerKeyStore.open(dataDir.workerKeys, log);
  onStop(() => keyStore.flush());
  const machine = await prepareMachine(context, dataDir, storage);

  const outputs = { blobs, maxOutputBytes: limits.outputSize };
  const isVirtual = config.buildDir === "virtual";
  // Directories on disk pass inputs to each other as spares, so one for each kind of action would only hold them back.
  const directoryPool = new DirectoryPool(machine.buildDirectories, isVirtual ? 3 * slots : 0);
  onStop(() => directoryPool.close());
  const { terminationGrace: terminationGraceMs } = config.executor;
  const liveLogs = new LiveLogs();
  const oneShot = new OneShotRunner({
    ...outputs,
    ...machine,
    directoryPool,
    liveLogs,
    maxLogBytes: limits.logSize,
    terminationGraceMs,
  });

  const poolLimits = {
    maxPerKey: Math.min(settings.maxPerKey ?? slots, slots),
    maxTotal: settings.maxTotal ?? 4 * slots,
    idleTimeoutMs: settings.idleTimeout,
    memoryBytes: settings.memory,
  };
  const snapshots = await openSnapshots(context, { dataDir, storage, machine });
  const pools = new WorkerPools(poolLimits, { ...machine, ...storage, snapshots, log });
  onStop(() => pools.close());
  const { budget, staging } = machine;
  budget.addLastResort(() => directoryPool.releaseIdle());
  budget.addLastResort(() => pools.releaseIdle());
  machine.images?.addLastResort(async () => (await machine.sandbox.releaseIdle?.()) || pools.releaseIdle());
  const timeouts = {
    cancelGraceMs: settings.cancelGrace,
    silenceTimeoutMs: settings.silenceTimeout,
    terminationGraceMs,
  };
  const workers = new WorkerRunner({
    ...outputs,
    ...timeouts,
    pools,
    snapshots,
    liveLogs,
    inputLists: new InputLists(directories),
  });

  const finder = new ProtocolFinder({ workers, oneShot, keyStore, log });
  const rate = settings.auditRate;
  const audited =
    rate > 0 ? new Audit(finder, { rate, oneShot, blobs, keyStore, pools, snapshots, log, withdraw }) : finder;
  const idleTime = new IdleTime();
  if (snapshots) startTakingSnapshots(context, { snapshots, pools, idleTime });
  const prefetcher =
    isVirtual && storage.fillsLocalCache && config.executor.prefetch ? new Prefetcher(storage) : undefined;
  const observed = withObservation(oneShot, { ...storage, prefetcher, log });
  const routed = routeToWorkers({ planner, keyStore, workers: audited, oneShot: observed });
  const checked = withTreeCheck(
    config.executor.captureOnly ? captureOnly : routed,
    new InputChecker(directories),
    !isVirtual,
  );
  const described = withExecutorMetadata(withCost(checked, prices), name);
  const runner = new Slots(idleTime.watch(described), { count: slots, maxInfrastructureFailures, log });
  const readiness = await Readiness.watch({
    scratchFolder: dataDir.scratch,
    paths: readinessPaths,
    log,
    // A full local store refuses some actions and takes others, and no executor has a better one.
    testStore: async () => (storage.isLocal ? undefined : probeWriting(blobs)),
  });
  onStop(() => readiness.close());

  const { unsandboxedBecause } = machine;
  const offersNetwork = config.isolation.allowNetwork || unsandboxedBecause !== undefined;
  const { registries } = config.containers;
  const images = machine.images && new JobImages(machine.images, config.platform.properties[CONTAINER_IMAGE] ?? []);
  const withImage: JobImages["with"] = (job, signal, use) => (images ? images.with(job, signal, use) : use(job));
  const replayPlanner: PrewarmParts["planner"] = {
    plan: (job) =>
      withImage({ ...job, needsImage: true }, AbortSignal.timeout(PREWARM_PULL_MS), planner.plan.bind(planner)),
  };
  const warmUp = prewarmer(context, { keyStore, planner: replayPlanner, workers, blobs, idleTime, slots, log }, pools);
  warmUp(keyStore.entries().map(([id]) => id));
  const admin = {
    workers: new LocalWorkerAdmin(pools, keyStore, snapshots),
    liveLogs,
    images: (): ImageStatus[] => machine.images?.list() ?? [],
    scratchStats: (): Promise<ScratchStats> => budget.stats(),
  };
  const run: ExecutorLink["run"] = async (assignment, signal) => {
    signal.throwIfAborted();
    const job = { ...(await loadAction(blobs, assignment.actionDigest)), ...assignment };
    return withImage(job, signal, (resolved) => runner.run(resolved, signal)).finally(() => budget.enforceSoon());
  };
  return {
    link: {
      name,
      slots,
      sizeClass,
      platform: sortedPlatform([
        ...machinePlatform(config.platform.properties, offersNetwork),
        ...registries.map((value) => ({ name: REGISTRY_PROPERTY, value })),
        ...(isVirtual ? VIRTUAL_PROPERTIES : []),
      ]),
      instances: ["*"],
      async run(assignment, signal): Promise<ExecuteResponse> {
        const response = await run(assignment, signal).catch((error: unknown) => ({ status: statusOf(error) }));
        if (!signal.aborted && mayBeExecutorsFault(response)) await readiness.selfTest();
        return response;
      },
      slotsOutOfService: () => (readiness.fault ? slots : slots - runner.inService),
      warmKeys: () => [...pools.warmKeys(slots), ...(images?.warmKeys(slots) ?? [])],
      prewarm: (keys) => warmUp(keyStore.adopt(keys)),
      applyVerdicts: (verdicts) => void admin.workers.applyVerdicts(verdicts),
      ask: (call) => answerAdminCall(call, admin),
    },
    unsandboxedBecause,
    staging,
    fault: () => readiness.fault,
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
