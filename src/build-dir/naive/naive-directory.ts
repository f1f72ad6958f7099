import { join } from "node:path";
import { type PathList, type PathTree, pathTreeOf } from "../../base/paths/path-tree.js";
import { type Digest, sameDigest } from "../../reapi/digest.js";
import { missingInputs } from "../../reapi/missing-inputs.js";
import type { BuildDirectory, DirectoryReport, DirectoryUse, StageOptions } from "../build-directory.js";
import { withFolder } from "../folder.js";
import { InputClock } from "../input-clock.js";
import { Adoption } from "./adoption.js";
import { DiskFolder } from "./disk-folder.js";
import { DISK_FULL, fileTimeIn, isFull, waitForClockTick } from "./file-system.js";
import { Repair } from "./repair.js";
import type { StagedDirectory } from "./staged.js";
import type { StagingParts } from "./staging-parts.js";
import { adoptEmptyFolder, TreeDiff } from "./tree-diff.js";

/** The last action's result goes out first. */
const EARLY_REPAIR_DELAY_MS = 10;
/** Something else on the machine, such as a cleaner of old files, may visit a directory that stands idle. */
const EARLY_REPAIR_HOLDS_MS = 2000;

interface Repaired {
  readonly at: number;
}

export interface NaiveParts extends StagingParts {
  /** A folder on the same file system whose times may be changed. */
  readonly probe: string;
}

interface Place {
  readonly parent: DiskFolder;
  readonly name: string;
  readonly path: string;
}

/** An input root of real files, which is kept from one action to the next. */
export class NaiveDirectory implements BuildDirectory {
  readonly path: string;
  private staged: StagedDirectory;
  /** What a staging finds is told by the next one if it fails. */
  private readonly lost = new Set<string>();
  private diskWasFull = false;
  private earlyRepairTimer: NodeJS.Timeout | undefined;
  /** Gives nothing if it failed. */
  private earlyRepair: Promise<Repaired | undefined> | undefined;

  /** Takes over `place.parent`, in which it makes the folder. */
  static create(place: Place, use: DirectoryUse, parts: NaiveParts): NaiveDirectory {
    try {
      place.parent.addFolder(place.name);
      return new NaiveDirectory(place, new InputClock(use), parts);
    } catch (error) {
      place.parent.close();
      throw error;
    }
  }

  private constructor(
    private readonly place: Place,
    private readonly clock: InputClock,
    private readonly parts: NaiveParts,
  ) {
    this.path = place.path;
    this.staged = this.adoptRoot();
  }

  async stage(root: Digest, signal: AbortSignal, options: StageOptions = {}): Promise<string[]> {
    const keep = options.keep && pathTreeOf(options.keep);
    this.diskWasFull = false;
    await this.parts.trash.relieve();
    const early = await this.takeEarlyRepair();
    this.clock.advance();
    const isRepaired = early && performance.now() - early.at < EARLY_REPAIR_HOLDS_MS;
    if (!isRepaired) await this.repair(keep);
    if (!this.staged.digest || !sameDigest(this.staged.digest, root)) {
      const diff = new TreeDiff(this.parts, this.path, signal);
      await withFolder(this.openRoot(), (folder) =>
        diff.apply({ folder, staged: this.staged, path: "", keep }, root),
      ).finally(() => this.noteLost(diff.displaced));
      if (diff.missing.length > 0) throw missingInputs(diff.missing);
    }
    await waitForClockTick(this.parts.probe);
    if (this.clock.use === "worker") await this.clock.waitUntilPast(() => fileTimeIn(this.parts.probe));
    const lost = [...this.lost];
    this.lost.clear();
    return lost;
  }

  /** A worker can change its directory until the moment of its next request, so an early check would prove nothing. */
  tidy(): void {
    if (this.clock.use === "worker") return;
    this.earlyRepairTimer = setTimeout(() => {
      this.earlyRepair = this.repair(undefined).then(
        () => ({ at: performance.now() }),
        () => undefined,
      );
    }, EARLY_REPAIR_DELAY_MS);
  }

  async adoptChanges(): Promise<PathList> {
    const adoption = new Adoption(this.parts.writes);
    await withFolder(this.openRoot(), (folder) => adoption.run(folder, this.staged, ""));
    await waitForClockTick(this.parts.probe);
    return adoption;
  }

  /** It is opened just before the command runs and just after, which is when to look at the disk. */
  async open(): Promise<DiskFolder> {
    this.diskWasFull ||= isFull(this.parts.probe);
    return this.openRoot();
  }

  async finish(): Promise<DirectoryReport> {
    this.clock.noteUse();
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
    return NaiveDirectory.create(
      { parent: folder, name, path: join(this.path, parentPath, name) },
      "worker",
      this.parts,
    );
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

  private async repair(keep: PathTree | undefined): Promise<void> {
    this.restoreRoot();
    const repair = new Repair(this.parts);
    await withFolder(this.openRoot(), (folder) => repair.run({ folder, staged: this.staged, path: "", keep })).finally(
      () => this.noteLost(repair.damaged),
    );
  }

  private noteLost(paths: readonly string[]): void {
    for (const path of paths) this.lost.add(path);
  }

  private openRoot(): DiskFolder {
    return DiskFolder.open(this.place.parent.pathOf(this.place.name), { owner: this.parts.owner, clock: this.clock });
  }

  /** A command without a sandbox can delete or replace the root itself. */
  private restoreRoot(): void {
    const { parent, name } = this.place;
    const stats = parent.statOf(name);
    if (stats?.isDirectory() && stats.ino === this.staged.stamp.inode) return;
    this.parts.trash.discard(parent.pathOf(name));
    parent.addFolder(name);
    this.staged = this.adoptRoot();
    if (this.clock.use === "worker") this.lost.add("");
  }

  private adoptRoot(): StagedDirectory {
    const folder = this.openRoot();
    try {
      return adoptEmptyFolder(folder);
    } finally {
      folder.close();
    }
  }
}
