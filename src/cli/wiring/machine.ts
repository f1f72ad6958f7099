import { chmod, mkdir } from "node:fs/promises";
import { join } from "node:path";
import { orNothingAfter } from "../../base/async/abort.js";
import { type Owner, ownUser } from "../../base/os/owner.js";
import type { BuildDirectories } from "../../build-dir/build-directory.js";
import { openNaiveDirectories } from "../../build-dir/naive/naive-directories.js";
import { Trash } from "../../build-dir/naive/trash.js";
import { VirtualDirectories } from "../../build-dir/virtual/virtual-directories.js";
import { openPoolDevice } from "../../virtual-fs/file-pool/pool-device.js";
import { unmountFuse } from "../../virtual-fs/fuse/mount.js";
import type { Context } from "../context.js";
import type { DataDir } from "./data-dir.js";
import { type ChosenSandbox, chooseSandbox } from "./sandbox.js";
import type { Storage } from "./storage.js";

/** What is still in the trash after this is deleted at the next start. */
const TRASH_TIMEOUT_MS = 2000;

/** What an executor needs of the machine. */
export interface Machine extends ChosenSandbox {
  readonly buildDirectories: BuildDirectories;
  /** On the disk that commands print to. */
  readonly logFolder: string;
}

export async function prepareMachine(context: Context, dataDir: DataDir, storage: Storage): Promise<Machine> {
  const { config, log, onStop } = context;
  const inScratch = (name: string): string => join(dataDir.scratch, name);
  const folders = {
    builds: inScratch("builds"),
    stdio: inScratch("stdio"),
    sandboxes: inScratch("sandboxes"),
    spill: inScratch("spill"),
    probe: inScratch("probe"),
  };

  await unmountFuse(folders.builds);
  const trash = await Trash.open(dataDir.trash, log);
  trash.discard(dataDir.scratch);
  onStop(() => {
    trash.discard(dataDir.scratch);
    return orNothingAfter(trash.emptied(), TRASH_TIMEOUT_MS);
  });
  for (const folder of Object.values(folders)) await mkdir(folder, { recursive: true, mode: 0o700 });
  await chmod(folders.probe, 0o755);

  const chosen = await chooseSandbox(context, {
    ...folders,
    dataDir: dataDir.root,
    discard: (path) => trash.discard(path),
  });
  const { owner } = chosen.sandbox;
  const buildDirectories =
    config.buildDir === "naive"
      ? openNaiveDirectories(folders.builds, { ...storage, trash, owner })
      : await mountVirtual(context, { ...folders, pool: inScratch("file-pool"), storage, owner });
  return { ...chosen, buildDirectories, logFolder: folders.stdio };
}

async function mountVirtual(
  { config, log, onStop }: Context,
  parts: { builds: string; spill: string; pool: string; storage: Storage; owner: Owner | undefined },
): Promise<BuildDirectories> {
  const { path = parts.pool, size, bytesPerAction = Number.POSITIVE_INFINITY, filesPerAction } = config.filePool;
  const directories = await VirtualDirectories.mount({
    mountPoint: parts.builds,
    spillFolder: parts.spill,
    device: openPoolDevice(config.pathFrom(path), size),
    quota: { maxFiles: filesPerAction, maxBytes: bytesPerAction },
    owner: parts.owner ?? ownUser(),
    source: parts.storage,
    log,
  });
  onStop(() => directories.close());
  return directories;
}
