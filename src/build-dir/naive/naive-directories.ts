import { join } from "node:path";
import type { BuildDirectories } from "../build-directory.js";
import { DiskFolder } from "./disk-folder.js";
import { NaiveDirectory } from "./naive-directory.js";
import type { StagingParts } from "./tree-diff.js";

/** `folder` is empty, and on the file system of the trash. */
export function openNaiveDirectories(folder: string, staging: StagingParts): BuildDirectories {
  const parts = { ...staging, probe: folder };
  let lastId = 0;
  return {
    create(): Promise<NaiveDirectory> {
      const name = String(++lastId);
      return NaiveDirectory.create(DiskFolder.open(folder, parts.owner), name, { path: join(folder, name), parts });
    },
  };
}
