import { dirname, resolve } from "node:path";
import { z } from "zod";
import { invalidArgument } from "../reapi/errors.js";
import { readConfigFile } from "./config-file.js";
import { wordIssue } from "./issue-wording.js";
import { type Config, configSchema } from "./schema.js";

export interface ConfigSources {
  readonly file?: string | undefined;
  /** By config key. They win over the file. */
  readonly flags: Readonly<Record<string, unknown>>;
}

export async function loadConfig({ file, flags }: ConfigSources): Promise<Config> {
  const given = Object.fromEntries(Object.entries(flags).filter(([, value]) => value !== undefined));
  const fromFile = file === undefined ? {} : await readConfigFile(file);
  const parsed = configSchema.safeParse({ ...fromFile, ...given }, { error: wordIssue, reportInput: true });
  if (!parsed.success) {
    const describe = (issue: z.core.$ZodIssue): string => {
      const key = String(issue.path[0]);
      const flagName = `--${key.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`;
      const place = key in given ? flagName : `${file}: ${z.core.toDotPath(issue.path) || "the file"}`;
      const isScalar = issue.input !== undefined && typeof issue.input !== "object";
      return `${place} ${isScalar ? `is ${JSON.stringify(issue.input)}, but ` : ""}${issue.message}`;
    };
    throw invalidArgument(parsed.error.issues.map(describe).join("\n"));
  }
  // A path in the file means the same wherever Hearth is started.
  const base = file !== undefined && !("dataDir" in given) ? dirname(file) : ".";
  return { ...parsed.data, file, dataDir: resolve(base, parsed.data.dataDir) };
}
