import { existsSync } from "node:fs";
import { mkdir } from "node:fs/promises";
import { join } from "node:path";
import { failedPrecondition } from "../../../base/errors.js";
import { readVersioned, writeVersioned } from "../../../base/os/versioned-file.js";

export interface DiskLayout {
  readonly index: string;
  readonly files: string;
  readonly ballast: string;
}

/** Makes a store's folders, or checks that this Hearth can read the ones that are there. */
export async function prepareDiskFormat(directory: string): Promise<DiskLayout> {
  const layout = {
    index: join(directory, "index"),
    files: join(directory, "files"),
    ballast: join(directory, "ballast"),
  };
  const marker = { path: join(directory, "format.json"), format: "hearth-disk-store", version: 1 };
  if (!(await readVersioned(marker))) {
    if (existsSync(layout.index) || existsSync(layout.files)) {
      throw failedPrecondition(
        `${marker.path} is missing or damaged, so the format of the cache is unknown. ` +
          `Delete ${directory} to start with an empty cache.`,
      );
    }
    await mkdir(directory, { recursive: true });
    await writeVersioned(marker);
  }
  await mkdir(layout.files, { recursive: true });
  return layout;
}
