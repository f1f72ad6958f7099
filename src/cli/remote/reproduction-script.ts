import { posix } from "node:path";
import type { Command } from "../../reapi/command.js";
import { DEFAULT_PATH } from "../../sandbox/sandbox.js";
import { commandWords, shellQuote } from "../../sandbox/shell-quote.js";

export const INPUT_FOLDER = "input";

/** A POSIX script that runs the command in the input root beside it, as an executor would. */
export function reproductionScript({ argv, environment, workingDirectory, outputs }: Command): string {
  const parents = new Set(outputs.map(({ path }) => posix.dirname(path)).filter((parent) => parent !== "."));
  return [
    "#!/bin/sh",
    "set -e",
    `CDPATH= cd -- "$(dirname -- "$0")/${INPUT_FOLDER}"`,
    ...[...parents].map((parent) => `mkdir -p ${shellQuote(`./${parent}`)}`),
    ...(workingDirectory ? [`cd ${shellQuote(`./${workingDirectory}`)}`] : []),
    `exec ${commandWords(argv, new Map([["PATH", DEFAULT_PATH], ...environment]))} </dev/null`,
    "",
  ].join("\n");
}
