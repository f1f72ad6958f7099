import { Verdicts } from "../../scheduler/executors/verdicts.js";
import { Decisions } from "../../scheduler/state/decisions.js";
import { openEmbeddedState } from "../../scheduler/state/embedded-state.js";
import type { RedisConnections } from "../../scheduler/state/redis-connections.js";
import type { SchedulerState } from "../../scheduler/state/scheduler-state.js";
import { readCertificates } from "../connect.js";
import type { Context } from "../context.js";
import type { DataDir } from "./data-dir.js";

/** What this server shares with the others, if there are any. */
export interface FarmState {
  readonly redis: RedisConnections | undefined;
  readonly state: SchedulerState;
  readonly verdicts: Verdicts;
  readonly drains: Decisions;
}

export async function openFarmState(context: Context, dataDir: DataDir): Promise<FarmState> {
  const { log, onStop } = context;
  const redis = await connectToRedis(context);
  const state = redis
    ? await (await import("../../scheduler/state/redis-state.js")).openRedisState(redis, log)
    : await openEmbeddedState(dataDir.sizeClassStats, log);
  onStop(() => state.close());
  const verdicts = await Decisions.open(
    state.verdicts,
    { path: dataDir.verdicts, format: "hearth-audit-verdicts", version: 1 },
    log,
  );
  const drains = await Decisions.open(
    state.drains,
    { path: dataDir.drains, format: "hearth-drained-executors", version: 1 },
    log,
  );
  return { redis, state, drains, verdicts: new Verdicts(verdicts) };
}

async function connectToRedis({
  config: { redis, pathFrom },
  log,
  onStop,
}: Context): Promise<RedisConnections | undefined> {
  if (!redis) return undefined;
  const { RedisConnections } = await import("../../scheduler/state/redis-connections.js");
  const connections = await RedisConnections.open({
    ...redis,
    log,
    certificates: () => readCertificates(redis, pathFrom),
  });
  onStop(() => connections.close());
  return connections;
}
