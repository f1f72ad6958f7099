import type { Config } from "../../config/schema.js";
import { Matcher } from "../../scheduler/executors/matching.js";
import { Admission } from "../../scheduler/intake/admission.js";
import { Scheduler } from "../../scheduler/scheduler.js";
import { SizeClassAnalyzer } from "../../scheduler/size-class/analyzer.js";
import { pageRank, smallestClass } from "../../scheduler/size-class/strategies.js";
import { openEmbeddedState } from "../../scheduler/state/embedded-state.js";
import type { SchedulerState } from "../../scheduler/state/scheduler-state.js";
import type { Context } from "../context.js";
import type { ExecutorParts } from "./executor.js";
import type { Observability } from "./observability.js";

export async function startScheduler(
  context: Context,
  { dataDir, storage, planner, onRun }: Omit<ExecutorParts, "withdraw"> & Pick<Observability, "onRun">,
): Promise<Scheduler> {
  const { config, log, onStop } = context;
  const { execution, redis } = config;
  const state = redis
    ? await (await import("../../scheduler/state/redis-state.js")).openRedisState({ ...redis, log })
    : await openEmbeddedState(dataDir.sizeClassStats, log);
  onStop(() => state.close());
  return Scheduler.start({
    ...storage,
    state,
    onRun,
    log,
    admission: new Admission({
      ...storage,
      defaultTimeoutMs: execution.defaultTimeout,
      maxTimeoutMs: execution.maxTimeout,
    }),
    matcher: new Matcher(config.platform),
    analyzer: analyzerFor(config.sizeClasses, state),
    hintsFor: (job) => planner.hintsFor(job),
    abandonAfterMs: execution.abandonAfter,
    waitForExecutorMs: execution.waitForExecutor,
    maxOperations: execution.maxOperations,
    maxBackgroundTasks: config.sizeClasses.maxBackgroundTasks,
    expectsExecutors: config.slots === 0 || redis !== undefined,
  });
}

function analyzerFor(settings: Config["sizeClasses"], { stats }: SchedulerState): SizeClassAnalyzer {
  const { strategy, historySize, failureCache: failureCacheMs } = settings;
  if (strategy === "fallback") return new SizeClassAnalyzer();
  const calculator = strategy === "smallest" ? smallestClass : pageRank(settings);
  return new SizeClassAnalyzer({ calculator, stats, historySize, failureCacheMs, now: Date.now, random: Math.random });
}
