import { existsSync } from "node:fs";
import { secretPathsOf } from "../../config/secret-paths.js";
import { failedPrecondition } from "../../reapi/errors.js";
import { Bubblewrap } from "../../sandbox/bubblewrap.js";
import { Cgroups } from "../../sandbox/cgroups/cgroups.js";
import { EnclosedSandbox } from "../../sandbox/enclosed-sandbox.js";
import { Launcher } from "../../sandbox/launcher.js";
import { noSandbox } from "../../sandbox/no-sandbox.js";
import { whyUnusable } from "../../sandbox/probe.js";
import type { Sandbox } from "../../sandbox/sandbox.js";
import { hashOf } from "../../workers/tool-inputs.js";
import type { Context } from "../context.js";

export interface SandboxFolders {
  readonly dataDir: string;
  readonly pipes: string;
  /** An empty folder that anyone may enter. */
  readonly probe: string;
}

export interface ChosenSandbox {
  readonly sandbox: Sandbox;
  /** Why commands run without namespaces, if they do. */
  readonly unsandboxedBecause: string | undefined;
}

export async function chooseSandbox(context: Context, folders: SandboxFolders): Promise<ChosenSandbox> {
  const { config, onStop } = context;
  const cgroups = await Cgroups.open(config.limits, `hearth-${hashOf(folders.dataDir).slice(0, 12)}`);
  onStop(() => cgroups?.removeAll());
  const launcher = new Launcher(folders.pipes);
  onStop(() => launcher.close());

  const bubblewrap = config.sandbox === "none" ? undefined : bubblewrapFor(context, folders.dataDir);
  const unsandboxedBecause = bubblewrap
    ? await whyUnusable(new EnclosedSandbox(launcher, [bubblewrap], 1), folders.probe)
    : "--sandbox is none";
  if (unsandboxedBecause && config.sandbox === "namespaces")
    throw failedPrecondition(`cannot sandbox actions: ${unsandboxedBecause}.`);

  const enclosures = [cgroups, unsandboxedBecause ? undefined : bubblewrap].filter(
    (enclosure) => enclosure !== undefined,
  );
  const sandbox =
    enclosures.length > 0 ? new EnclosedSandbox(launcher, enclosures, 3 * config.slots) : noSandbox(launcher);
  return { sandbox, unsandboxedBecause };
}

function bubblewrapFor({ config }: Context, dataDir: string): Bubblewrap {
  const { readOnlyPaths } = config.isolation;
  const absent = readOnlyPaths.find((path) => !existsSync(path));
  if (absent) throw failedPrecondition(`isolation.readOnlyPaths names ${absent}, which does not exist`);
  const secretPaths = [dataDir, config.file, ...secretPathsOf(config)].filter((path) => path !== undefined);
  return new Bubblewrap({ readOnlyPaths, secretPaths });
}
