import { readFileSync } from "node:fs";
import { join } from "node:path";
import { REPOSITORY } from "./hearth.js";

export interface Version {
  readonly root: string;
  readonly main: string;
}

function versionIn(root: string): Version {
  return { root, main: join(root, "dist/cli/main.js") };
}

export const CURRENT = versionIn(REPOSITORY);

/** Where test/compatibility/build-releases has built them. */
export const RELEASES = readFileSync(join(REPOSITORY, "test/compatibility/releases.txt"), "utf8")
  .trim()
  .split("\n")
  .map((commit) => ({ commit, ...versionIn(join(REPOSITORY, ".releases", commit)) }));
