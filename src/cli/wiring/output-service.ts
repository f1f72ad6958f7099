import { mkdir, rm } from "node:fs/promises";
import { join } from "node:path";
import { OutputPaths } from "../../build-dir/output-service/output-paths.js";
import { StateFiles } from "../../build-dir/output-service/state-files.js";
import { unmountFuse } from "../../build-dir/virtual/fuse/mount.js";
import { openPoolDevice } from "../../build-dir/virtual/pool/pool-device.js";
import { LOCAL_STORE } from "../../config/store-schema.js";
import { formatAddress, isLoopback } from "../../reapi/address.js";
import { invalidArgument } from "../../reapi/errors.js";
import { ownUser } from "../../sandbox/sandbox.js";
import { Authenticator, OPEN_TO_ALL } from "../../server/access/authenticator.js";
import { listenGrpc } from "../../server/grpc/grpc-server.js";
import { serveOutputs } from "../../server/grpc/output-service.js";
import { grpcStore } from "../../storage/remote/grpc-store.js";
import { type ClientFlags, connectAsTold } from "../connect.js";
import type { Context } from "../context.js";
import { claimDataDir } from "./data-dir.js";
import { StoreBuilder } from "./stores.js";

/** Wires `hearth output-service`, and gives the lines for .bazelrc. */
export async function startOutputService(context: Context, flags: ClientFlags): Promise<string[]> {
  const { config, log, onStop } = context;
  if (!isLoopback(config.listen))
    throw invalidArgument("--listen must be a loopback address: the output service has no authentication");
  const client = connectAsTold(flags);
  onStop(() => client.close());
  const dataDir = await claimDataDir(context);
  const local = await new StoreBuilder(context, dataDir, () => async () => new Set()).open(LOCAL_STORE);

  const { outputs: mountPoint, outputStates, scratch } = dataDir;
  unmountFuse(mountPoint);
  for (const folder of [mountPoint, outputStates, scratch]) await mkdir(folder, { recursive: true, mode: 0o700 });
  const { path: pool, size } = config.filePool;
  const ownPool = join(scratch, "file-pool");
  onStop(() => rm(ownPool, { force: true }));
  const paths = new OutputPaths({
    mountPoint,
    spillFolder: scratch,
    device: openPoolDevice(config.pathFrom(pool ?? ownPool), size),
    quota: { maxFiles: config.outputService.maxFiles, maxBytes: Number.POSITIVE_INFINITY },
    owner: ownUser(),
    local,
    remoteOf: (instanceName) => grpcStore("server", client, instanceName),
    states: new StateFiles(outputStates, config.outputService, log),
    log,
  });
  onStop(() => paths.close());

  const authenticator = new Authenticator(OPEN_TO_ALL);
  const listener = await listenGrpc(config.listen, (router) => serveOutputs(router, paths, mountPoint), {
    tls: undefined,
    authenticator,
    stallTimeoutMs: config.stallTimeout,
    log,
  });
  onStop(() => listener.close());
  return [
    `build --experimental_remote_output_service=grpc://${formatAddress(listener.address)}`,
    `build --experimental_remote_output_service_output_path_prefix=${JSON.stringify(mountPoint)}`,
    // Otherwise Bazel reads every output to name it in its build events, which downloads them all.
    "build --experimental_build_event_upload_strategy=local",
  ];
}
