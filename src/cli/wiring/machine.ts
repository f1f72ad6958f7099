import { mkdir } from "node:fs/promises";
import { join } from "node:path";
import type { BuildDirectories } from "../../build-dir/build-directory.js";
import { openNaiveDirectories } from "../../build-dir/naive/naive-directories.js";
import { Trash } from "../../build-dir/naive/trash.js";
import { orNothingAfter } from "../../reapi/abort.js";
import { failedPrecondition } from "../../reapi/errors.js";
import { Launcher } from "../../sandbox/launcher.js";
import { noSandbox } from "../../sandbox/no-sandbox.js";
import type { Sandbox } from "../../sandbox/sandbox.js";
import type { Context } from "../run-until-signalled.js";
import type { DataDir } from "./data-dir.js";
import type { Storage } from "./storage.js";

/** What is still in the trash after this is deleted at the next start. */
const TRASH_PATIENCE_MS = 2000;

/** What an executor needs of the machine. */
export interface Machine {
  readonly sandbox: Sandbox;
  readonly buildDirectories: BuildDirectories;
  readonly spillFolder: string;
}

export async function prepareMachine(context: Context, dataDir: DataDir, storage: Storage): Promise<Machine> {
  const { config, log, onStop } = context;
  if (config.sandbox === "namespaces" || config.buildDir === "virtual") {
    throw failedPrecondition("this version has only --sandbox none and --build-dir naive");
  }
  const trash = await Trash.open(dataDir.trash, log);
  trash.discard(dataDir.scratch);
  onStop(() => {
    trash.discard(dataDir.scratch);
    return orNothingAfter(trash.emptied(), TRASH_PATIENCE_MS);
  });
  const scratch = async (name: string): Promise<string> => {
    await mkdir(join(dataDir.scratch, name), { recursive: true, mode: 0o700 });
    return join(dataDir.scratch, name);
  };

  const buildDirectories = openNaiveDirectories(await scratch("builds"), { ...storage, trash });
  const launcher = new Launcher(await scratch("pipes"));
  onStop(() => launcher.close());
  return { sandbox: noSandbox(launcher), buildDirectories, spillFolder: await scratch("logs") };
}
