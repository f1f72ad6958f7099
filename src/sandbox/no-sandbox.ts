import { join } from "node:path";
import type { Launcher } from "./launcher.js";
import { DEFAULT_PATH, type Sandbox } from "./sandbox.js";

/** Runs commands as Hearth's own user, with that user's view of the machine. */
export function noSandbox(launcher: Launcher): Sandbox {
  return {
    start: (spec) =>
      launcher.launch({
        argv: spec.argv,
        environment: { PATH: DEFAULT_PATH, ...Object.fromEntries(spec.environment) },
        cwd: join(spec.root, spec.workingDirectory),
      }),
  };
}
