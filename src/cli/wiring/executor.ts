import { hostname } from "node:os";
import { Audit } from "../../executor/audit.js";
import { DirectoryShelf } from "../../executor/directory-shelf.js";
import { withExecutorMetadata } from "../../executor/executor-metadata.js";
import { IdleTime } from "../../executor/idle-time.js";
import { machinePlatform } from "../../executor/machine-platform.js";
import { OneShotRunner } from "../../executor/one-shot-runner.js";
import { routeToWorkers } from "../../executor/planned-runner.js";
import { type PrewarmParts, prewarm } from "../../executor/prewarm.js";
import { ProtocolFinder } from "../../executor/protocol-finder.js";
import { withTreeCheck } from "../../executor/tree-check.js";
import { WorkerRunner } from "../../executor/worker-runner.js";
import { Code, HearthError } from "../../reapi/errors.js";
import type { ActionId, ExecutorLink } from "../../reapi/job.js";
import { InputChecker } from "../../storage/input-checker.js";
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
  /** Kills the workers, so that cancelled requests do not hold up a shutdown. */
  interrupt(): void;
}

export interface ExecutorParts {
  readonly dataDir: DataDir;
  readonly storage: Storage;
  readonly planner: WorkerPlanner;
}

export async function startExecutor(context: Context, { dataDir, storage, planner }: ExecutorParts): Promise<Executor> {
  const { config, log, onStop } = context;
  const { slots, workers: settings, limits } = config;
  const { blobs, directories } = storage;
  const memory = await KeyMemory.open(dataDir.workerKeys, log);
  onStop(() => memory.flush());
  const machine = await prepareMachine(context, dataDir, storage);

  const outputs = { blobs, maxOutputBytes: limits.outputSize };
  const shelf = new DirectoryShelf(machine.buildDirectories, 3 * slots);
  onStop(() => shelf.close());
  const oneShot = new OneShotRunner({ ...outputs, ...machine, shelf, maxLogBytes: limits.logSize });

  const poolLimits = {
    maxPerKey: Math.min(settings.maxPerKey ?? slots, slots),
    maxTotal: settings.maxTotal ?? 4 * slots,
    idleTimeoutMs: settings.idleTimeout,
    memoryBytes: settings.memory,
  };
  const pools = new WorkerPools(poolLimits, { ...machine, ...storage, log });
  onStop(() => pools.close());
  const patience = { cancelGraceMs: settings.cancelGrace, silenceTimeoutMs: settings.silenceTimeout };
  const workers = new WorkerRunner({ ...outputs, ...patience, pools, inputLists: new InputLists(directories) });

  const finder = new ProtocolFinder({ workers, oneShot, memory, log });
  const withdraw = (action: ActionId): Promise<void> => storage.actionCache.remove(action);
  const rate = settings.auditRate;
  const audited = rate > 0 ? new Audit(finder, { rate, oneShot, blobs, memory, pools, log, withdraw }) : finder;
  const idleTime = new IdleTime();
  const routed = routeToWorkers({ planner, memory, workers: audited, oneShot });
  const checked = withTreeCheck(routed, new InputChecker(directories), config.buildDir === "naive");
  const runner = idleTime.watch(withExecutorMetadata(checked, hostname()));

  const { unsandboxedBecause } = machine;
  const offersNetwork = config.isolation.allowNetwork || unsandboxedBecause !== undefined;
  if (settings.prewarm) startPrewarming(context, { memory, planner, workers, blobs, idleTime, slots, log }, pools);
  return {
    link: { slots, platform: machinePlatform(config.platform.properties, offersNetwork), run: runner.run },
    unsandboxedBecause,
    admin: new LocalWorkerAdmin(pools, memory),
    interrupt: () => pools.killAll(),
  };
}

function startPrewarming({ onStop }: Context, parts: PrewarmParts, pools: WorkerPools): void {
  const stop = new AbortController();
  const done = prewarm(parts, stop.signal);
  onStop(() => {
    stop.abort(new HearthError(Code.CANCELLED, "Hearth is shutting down"));
    pools.killAll();
    return done;
  });
}
