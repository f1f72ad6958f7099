import type { Argv, CommandModule } from "yargs";
import { invalidArgument } from "../../base/errors.js";
import { configJsonSchema } from "../../config/json-schema.js";
import { loadConfig } from "../../config/load-config.js";
import { asJson } from "../output.js";

export const configCommand: CommandModule = {
  command: "config",
  describe: "Check a config file, or print its JSON Schema",
  builder: (parser: Argv) =>
    parser
      .command(
        "check [file]",
        "Say what is wrong with a config file, without starting anything",
        (check) =>
          check
            .positional("file", { type: "string" })
            .option("config", { type: "string", describe: "The file, as for serve" }),
        async (argv) => {
          const file = argv.file ?? argv.config;
          if (!file) throw invalidArgument("name the file to check: hearth config check FILE");
          await loadConfig({ file, flags: {} });
          process.stdout.write(`${file} is valid.\n`);
        },
      )
      .command(
        "schema",
        "Print the JSON Schema of config files",
        {},
        () => void process.stdout.write(asJson(configJsonSchema())),
      )
      .demandCommand(1, "name a config command: check or schema"),
  handler: () => {},
};
