import { invalidArgument } from "../../base/errors.js";
import { DEFAULT_SERVER_URL } from "../../config/defaults.js";
import { LOCAL_STORE } from "../../config/store-schema.js";
import { SchedulerLink } from "../../executor/scheduler-link.js";
import type { GrpcClient } from "../../rpc/grpc-client.js";
import { tieredStore } from "../../storage/composite/tiered-store.js";
import type { Store } from "../../storage/store.js";
import { upstreamStore } from "../../storage/upstream/upstream-store.js";
import { WorkerPlanner } from "../../workers/planning/planner.js";
import { connect } from "../connect.js";
import type { Context } from "../context.js";
import { claimDataDir } from "./data-dir.js";
import { startExecutor } from "./executor.js";
import { openStorage } from "./storage.js";

/** Wires `hearth executor`: the executor of `hearth serve`, with gRPC in place of the direct calls. */
export async function joinFarm(context: Context): Promise<{ ended: Promise<void> }> {
  const { config, log, onStop } = context;
  if (config.slots === 0) throw invalidArgument("--slots is 0, but an executor needs at least 1");
  const security = { apiKey: process.env.HEARTH_API_KEY, ...config.executor };
  const openConnection = (): GrpcClient => {
    const opened = connect(config.scheduler ?? DEFAULT_SERVER_URL, security, config.pathFrom);
    onStop(() => opened.close());
    return opened;
  };
  // Apart, so that whatever happens to the transfers of blobs cannot end the link, and with it every running action.
  const [client, blobClient] = [openConnection(), openConnection()];
  const dataDir = await claimDataDir(context);

  // A store that the config names is taken to be the farm's own, reached directly.
  const behindLocalCache = (fast: Store): Store =>
    tieredStore("cached", { fast, slow: upstreamStore("scheduler", blobClient, "") }, log);
  const storage = await openStorage(context, dataDir, config.store === LOCAL_STORE ? behindLocalCache : undefined);
  const link = new SchedulerLink(client, log);
  const planner = new WorkerPlanner({ ...storage, ...config.workers });
  const executor = await startExecutor(context, {
    dataDir,
    storage,
    planner,
    withdraw: (action) => link.withdraw(action),
  });

  const ended = link.serve(executor);
  onStop(() => link.drain(config.executor.drainTimeout));
  const { unsandboxedBecause, staging } = executor;
  process.stdout.write(`Hearth's executor has ${config.slots} slots for ${client.url}\nInputs are ${staging}.\n`);
  if (unsandboxedBecause) process.stdout.write(`Actions run without a sandbox: ${unsandboxedBecause}.\n`);
  return { ended };
}
