#!/usr/bin/env node

import { createRequire } from "node:module";
import yargs from "yargs";
import { hideBin } from "yargs/helpers";
import { errnoOf, HearthError, invalidArgument, messageOf } from "../base/errors.js";
import { actionCommand } from "./commands/action.js";
import { cacheCommand } from "./commands/cache.js";
import { configCommand } from "./commands/config.js";
import { doctorCommand } from "./commands/doctor.js";
import { drainCommand } from "./commands/drain.js";
import { executorCommand } from "./commands/executor.js";
import { outputServiceCommand } from "./commands/output-service.js";
import { runCommand } from "./commands/run.js";
import { serveCommand } from "./commands/serve.js";
import { statusCommand } from "./commands/status.js";
import { workersCommand } from "./commands/workers.js";
import { checkGlibc } from "./system-check.js";

const { version } = createRequire(import.meta.url)("../../package.json") as { version: string };

try {
  await yargs(hideBin(process.argv))
    .scriptName("hearth")
    .usage("$0 <command>\n\nA remote cache and executor for Bazel and Buck2 that keeps persistent workers warm.")
    .parserConfiguration({ "duplicate-arguments-array": false })
    .middleware(() => checkGlibc())
    .command(serveCommand)
    .command(executorCommand)
    .command(outputServiceCommand)
    .command(statusCommand)
    .command(workersCommand)
    .command(drainCommand)
    .command(actionCommand)
    .command(runCommand)
    .command(doctorCommand)
    .command(cacheCommand)
    .command(configCommand)
    .demandCommand(1, "name a command")
    .recommendCommands()
    .strict()
    .version(version)
    .wrap(Math.min(process.stdout.columns || 120, 120))
    .fail((message, error) => {
      throw message ? invalidArgument(`${message}. See hearth --help.`) : error;
    })
    .parseAsync();
} catch (error) {
  // A stack helps only with a fault that Hearth did not foresee.
  console.error(error instanceof HearthError || errnoOf(error) ? `hearth: ${messageOf(error)}` : error);
  process.exit(1);
}
