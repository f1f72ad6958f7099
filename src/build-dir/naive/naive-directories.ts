import { join } from "node:path";
import type { BuildDirectories } from "../build-directory.js";
import { DiskFolder } from "./disk-folder.js";
import { NaiveDirectory } from "./naive-directory.js";
import type { StagingParts } from "./staging-parts.js";
import { WriteWatch } from "./write-watch.js";

/** `folder` is empty, and on the file system of the trash. */
export function openNaiveDirectories(folder: string, staging: Omit<StagingParts, "writes">): BuildDirectories {
  const parts = { ...staging, probe: folder, writes: WriteWatch.ifNeededIn(folder) };
  let lastId = 0;
  return {
    async create(use): Promise<NaiveDirectory> {
      const name = String(++lastId);
      const parent = DiskFolder.open(folder, { owner: parts.owner });
      return NaiveDirectory.create({ parent, name, path: join(folder, name) }, use, parts);
    },
  };
}
