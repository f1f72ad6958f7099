import type { Argv, CommandModule } from "yargs";
import { loadConfig } from "../../config/load-config.js";
import type { ClientFlags } from "../connect.js";
import { CLIENT_FLAGS, configFlags, EXECUTOR_FLAGS } from "../flags.js";
import { asJson, formatTable } from "../output.js";

export const doctorCommand: CommandModule<object, ClientFlags & { json: boolean }> = {
  command: "doctor",
  describe: "Check the sandbox, FUSE, the disk, staging, snapshots and the connection, and say how to mend each",
  builder: (parser: Argv) => parser.options(EXECUTOR_FLAGS).options(CLIENT_FLAGS),
  async handler(argv): Promise<void> {
    const config = await loadConfig(configFlags(argv));
    const findings = await (await import("../diagnosis.js")).diagnose(config, argv);
    const rows = findings.map(({ check, verdict, detail }) => [check, verdict, detail]);
    process.stdout.write(argv.json ? asJson(findings) : formatTable([["CHECK", "VERDICT", "DETAIL"], ...rows]));
    if (findings.some(({ verdict }) => verdict === "failed")) process.exitCode = 1;
  },
};
