import { join } from "node:path";
import type { Readable } from "node:stream";
import type { Launcher } from "./launcher.js";
import { DEFAULT_PATH, type RunningProcess, type Sandbox } from "./sandbox.js";

/** Runs commands as Hearth's own user, with that user's view of the machine. */
export function noSandbox(launcher: Launcher): Sandbox {
  return {
    async start({ argv, environment: given, root, workingDirectory }): Promise<RunningProcess> {
      const environment = { PATH: DEFAULT_PATH, ...Object.fromEntries(given) };
      const launched = await launcher.launch({ argv, environment, cwd: join(root, workingDirectory) }, { outputs: 2 });
      const [stdout, stderr] = launched.outputs as [Readable, Readable];
      return { ...launched, stdout, stderr };
    },
  };
}
