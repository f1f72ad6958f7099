import { join } from "node:path";
import { type Digest, sameDigest } from "../../reapi/digest.js";
import { Code, HearthError, missingInputs } from "../../reapi/errors.js";
import type { BuildDirectory, DirectoryReport } from "../build-directory.js";
import { DiskFolder } from "./disk-folder.js";
import { isFull, waitForClockTick } from "./file-system.js";
import { Repair } from "./repair.js";
import type { StagedDirectory } from "./staged.js";
import { adoptEmptyFolder, type StagingParts, TreeDiff } from "./tree-diff.js";

/** The last action's result goes out first. */
const EARLY_REPAIR_DELAY_MS = 10;
/** Something else on the machine, such as a cleaner of old files, may visit a directory that stands idle. */
const EARLY_REPAIR_HOLDS_MS = 2000;

/** A tool may not notice that a write has failed, and exit with 0. */
const DISK_FULL = new HearthError(
  Code.RESOURCE_EXHAUSTED,
  "the executor's disk is full, so the outputs cannot be trusted. Free some room, and retry.",
);

interface Repaired {
  readonly damaged: string[];
  readonly at: number;
}

export interface NaiveParts extends StagingParts {
  /** A folder on the same file system whose times may be changed. */
  readonly probe: string;
}

/** An input root of real files, which is kept from one action to the next. */
export class NaiveDirectory implements BuildDirectory {
  private staged: StagedDirectory;
  private diskWasFull = false;
  private earlyRepairTimer: NodeJS.Timeout | undefined;
  /** Gives nothing if it failed. */
  private earlyRepair: Promise<Repaired | undefined> | undefined;

  /** Takes over `parent`, in which it makes the folder `name`. */
  static async create(
    parent: DiskFolder,
    name: string,
    at: { path: string; parts: NaiveParts },
  ): Promise<NaiveDirectory> {
    try {
      await parent.makeFolder(name);
      return new NaiveDirectory(at.path, { parent, name }, at.parts);
    } catch (error) {
      parent.close();
      throw error;
    }
  }

  private constructor(
    readonly path: string,
    private readonly place: { readonly parent: DiskFolder; readonly name: string },
    private readonly parts: NaiveParts,
  ) {
    this.staged = this.adoptRoot();
  }

  async stage(root: Digest, signal: AbortSignal): Promise<string[]> {
    this.diskWasFull = false;
    await this.parts.trash.relieve();
    const early = await this.takeEarlyRepair();
    const { damaged } = early && performance.now() - early.at < EARLY_REPAIR_HOLDS_MS ? early : await this.repair();
    if (!this.staged.digest || !sameDigest(this.staged.digest, root)) {
      const diff = new TreeDiff(this.parts, signal);
      await this.inRoot((folder) => diff.apply(folder, this.staged, root));
      if (diff.missing.size > 0) throw missingInputs([...diff.missing.values()]);
    }
    await waitForClockTick(this.parts.probe);
    return damaged;
  }

  vacate(): void {
    this.earlyRepairTimer = setTimeout(() => {
      this.earlyRepair = this.repair().catch(() => undefined);
    }, EARLY_REPAIR_DELAY_MS);
  }

  /** It is opened just before the command runs and just after, which is when to look at the disk. */
  open(): Promise<DiskFolder> {
    this.diskWasFull ||= isFull(this.parts.probe);
    return this.place.parent.enter(this.place.name);
  }

  async finish(): Promise<DirectoryReport> {
    return { metadata: [], error: this.diskWasFull ? DISK_FULL : undefined };
  }

  async createNested(parentPath: string, name: string): Promise<BuildDirectory> {
    let folder = await this.open();
    for (const segment of parentPath.split("/").filter(Boolean)) {
      const outer = folder;
      try {
        if (!outer.statOf(segment)) await outer.makeFolder(segment);
        folder = await outer.enter(segment);
      } finally {
        outer.close();
      }
    }
    return NaiveDirectory.create(folder, name, { path: join(this.path, parentPath, name), parts: this.parts });
  }

  async dispose(): Promise<void> {
    await this.takeEarlyRepair();
    try {
      this.parts.trash.discard(this.place.parent.pathOf(this.place.name));
    } finally {
      this.place.parent.close();
    }
  }

  private takeEarlyRepair(): Promise<Repaired | undefined> | undefined {
    const { earlyRepair } = this;
    clearTimeout(this.earlyRepairTimer);
    this.earlyRepair = undefined;
    return earlyRepair;
  }

  private async repair(): Promise<Repaired> {
    const rootWasLost = await this.restoreRoot();
    const repair = new Repair(this.parts.trash);
    await this.inRoot((folder) => repair.run(folder, this.staged));
    return { damaged: rootWasLost ? [""] : repair.damaged, at: performance.now() };
  }

  private async inRoot(use: (folder: DiskFolder) => Promise<void>): Promise<void> {
    const folder = await this.place.parent.enter(this.place.name);
    await use(folder).finally(() => folder.close());
  }

  /** A command without a sandbox can delete or replace the root itself. */
  private async restoreRoot(): Promise<boolean> {
    const { parent, name } = this.place;
    const stats = parent.statOf(name);
    if (stats?.isDirectory() && stats.ino === this.staged.stamp.inode) return false;
    this.parts.trash.discard(parent.pathOf(name));
    await parent.makeFolder(name);
    this.staged = this.adoptRoot();
    return true;
  }

  private adoptRoot(): StagedDirectory {
    const folder = DiskFolder.open(this.place.parent.pathOf(this.place.name), this.parts.owner);
    try {
      return adoptEmptyFolder(folder);
    } finally {
      folder.close();
    }
  }
}
