import { mkdirSync } from "node:fs";
import { join } from "node:path";
import type { Owner } from "../../base/os/owner.js";
import type { DirectorySource } from "../../reapi/directory.js";
import type { BlobStore } from "../../storage/blobs/blob-store.js";
import type { BuildDirectories } from "../build-directory.js";
import type { ScratchBudget } from "../scratch-budget.js";
import { ChangeWatch, hidesMappedWrites } from "./changes/change-watch.js";
import { Spares } from "./diff/spares.js";
import { DiskDirectory } from "./disk-directory.js";
import { DiskFolder } from "./disk-folder.js";
import { CopiedFiles, type LargeFiles } from "./large-files.js";
import { OverlayFiles } from "./overlay/overlay-files.js";
import type { OverlayMount } from "./overlay/overlay-mount.js";
import { type SharedFile, SharedFiles } from "./overlay/shared-files.js";
import type { Trash } from "./trash.js";

export interface DiskOptions {
  /** An empty folder on the file system of the trash. */
  readonly folder: string;
  /** If it is given, everything lives in it instead. Its trash is then `trash`. */
  readonly overlay?: OverlayMount | undefined;
  readonly trash: Trash;
  readonly budget: ScratchBudget;
  readonly blobs: BlobStore;
  readonly directories: DirectorySource;
  readonly owner?: Owner | undefined;
}

/** Build directories of real files. */
export function openDiskDirectories(options: DiskOptions): BuildDirectories {
  const { folder, overlay, trash, budget, blobs, directories, owner } = options;
  const makeFolder = (name: string): string => {
    const path = join(overlay?.ownPath ?? folder, name);
    mkdirSync(path, { recursive: true, mode: 0o700 });
    return path;
  };
  const [builds, transit] = [makeFolder("builds"), makeFolder("transit")];
  const watch = ChangeWatch.open(hidesMappedWrites(folder));
  const spares = new Spares(DiskFolder.open(makeFolder("spares")), { trash, watch });
  const live = new Set<DiskDirectory>();

  function* inUse(): Iterable<SharedFile> {
    yield* spares.sharedFiles();
    for (const directory of live) yield* directory.held;
  }
  let largeFiles: LargeFiles = new CopiedFiles(transit, options);
  if (overlay) {
    const shared = new SharedFiles(DiskFolder.open(overlay.lower), { blobs, trash, inUse });
    budget.add(shared);
    largeFiles = new OverlayFiles({ merged: transit, upper: join(overlay.upper, "transit") }, shared);
  }
  budget.add(spares);
  budget.add({
    name: "build directories",
    get bytes(): number {
      return [...live].reduce((sum, directory) => sum + directory.bytes, 0);
    },
  });

  const parts = { blobs, directories, owner, trash, spares, largeFiles, watch, budget, live, probe: builds };
  let lastId = 0;
  return {
    canBeShared: true,
    async create(use): Promise<DiskDirectory> {
      const name = String(++lastId);
      const place = { folder: DiskFolder.open(builds, { owner }), name };
      const paths = { path: join(overlay?.path ?? folder, "builds", name), ownPath: join(builds, name) };
      return DiskDirectory.create({ place, ...paths, use, spareGroup: use === "worker" ? name : use }, parts);
    },
  };
}
