import type { CommandModule } from "yargs";
import { loadConfig } from "../../config/load-config.js";
import { configFlags, EXECUTOR_FLAGS, SERVER_FLAGS } from "../flags.js";

export const serveCommand: CommandModule = {
  command: "serve",
  describe: "Run the cache, the scheduler and an executor in one process",
  builder: { ...SERVER_FLAGS, ...EXECUTOR_FLAGS },
  async handler(argv): Promise<void> {
    const config = await loadConfig(configFlags(argv));
    // Loaded late, so that the other commands and --help do not pay for the server's libraries.
    const [{ runUntilSignalled }, { startServer }, { banner }] = await Promise.all([
      import("../run-until-signalled.js"),
      import("../wiring/server.js"),
      import("../banner.js"),
    ]);
    await runUntilSignalled(config, async (context) => {
      const { drain, ...started } = await startServer(context);
      process.stdout.write(banner(started, config));
      return { drain };
    });
  },
};
