import type { Argv, CommandModule } from "yargs";
import { withServer } from "../connect.js";
import { CLIENT_FLAGS, INSTANCE_FLAG } from "../flags.js";

const LIST = { type: "string", array: true, nargs: 1, default: [] as string[], defaultDescription: "none" } as const;

export const runCommand: CommandModule = {
  command: "run",
  describe: "Run a command remotely on a copy of a local folder",
  builder: (parser: Argv) =>
    parser
      .parserConfiguration({ "populate--": true, "parse-positional-numbers": false })
      .usage("$0 run [options] -- COMMAND [ARGUMENT...]")
      .example("$0 run --output app -- cc -o app main.c", "Compile remotely, and fetch the binary")
      .options({
        ...CLIENT_FLAGS,
        ...INSTANCE_FLAG,
        dir: { type: "string", requiresArg: true, default: ".", describe: "The folder to send" },
        output: { ...LIST, describe: "A path to fetch back, which replaces the local one; repeat for more" },
        exclude: { ...LIST, describe: "A path not to send, besides .git and the outputs" },
        env: { ...LIST, describe: "NAME=VALUE" },
        platform: { ...LIST, describe: "A platform property, as NAME=VALUE" },
        timeout: { type: "string", requiresArg: true, describe: "Such as 90s", defaultDescription: "the server's" },
        lazy: {
          type: "boolean",
          default: false,
          describe: "Upload only what the command reads, and stream its output",
        },
        cache: { type: "boolean", default: false, describe: "Take a cached result, and cache this one" },
      }),
  async handler(argv): Promise<void> {
    const { runRemotely } = await import("../remote/run-remotely.js");
    const flags = argv as unknown as Parameters<typeof runRemotely>[1];
    process.exitCode = await withServer(flags, (client) => runRemotely(client, flags));
  },
};
