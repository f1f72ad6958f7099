import { join } from "node:path";
import { Code, errnoOf, HearthError } from "../../base/errors.js";
import { type PathList, type PathTree, pathTreeOf } from "../../base/paths/path-tree.js";
import { splitPath } from "../../base/paths/resolve-path.js";
import type { Digest } from "../../reapi/digest.js";
import { missingInputs } from "../../reapi/missing-inputs.js";
import type { BuildDirectory, DirectoryReport, HashedOutput, Neighbours, StageOptions } from "../build-directory.js";
import { withFolder } from "../folder.js";
import { InputClock } from "../input-clock.js";
import type { ScratchBudget } from "../scratch-budget.js";
import { Adoption } from "./changes/adoption.js";
import { Repair } from "./changes/repair.js";
import { hasAllInputs, removePath } from "./changes/shared-use.js";
import { addDirectory, TreeDiff } from "./diff/tree-diff.js";
import { Unions } from "./diff/union.js";
import { DiskFolder, type Place } from "./disk-folder.js";
import { DISK_FULL, fileTimeIn, isFull, waitForClockTick } from "./file-system.js";
import { moveOutput } from "./move-output.js";
import type { SharedFile } from "./overlay/shared-files.js";
import { holdsTree, markChanged, type StagedDirectory, type Visit } from "./staged.js";
import type { Staging, StagingParts } from "./staging-parts.js";

/** The last action's result goes out first. */
const EARLY_REPAIR_DELAY_MS = 10;

const CORRUPT_INPUT = new HearthError(
  Code.UNAVAILABLE,
  "an input was damaged on the executor's disk while the action ran, so the outputs cannot be trusted. Retry.",
);

export interface DiskParts extends StagingParts {
  /** A folder on the same file system whose times may be changed. */
  readonly probe: string;
  readonly budget: ScratchBudget;
  /** All directories that have not been disposed of. */
  readonly live: Set<DiskDirectory>;
}

export interface DirectorySpec extends Pick<Staging, "use" | "spareGroup"> {
  readonly place: Place;
  readonly path: string;
  /** The same, as this process reaches it. */
  readonly ownPath: string;
  /** The directory that this one is nested in. */
  readonly outer?: DiskDirectory;
}

/** An input root of real files, which is kept from one action to the next. */
export class DiskDirectory implements BuildDirectory {
  readonly path: string;
  readonly moveOutput: BuildDirectory["moveOutput"];
  /** The shared files that it depends on. */
  held = new Set<SharedFile>();
  /** A worker may have linked these among its own files as it started. */
  private heldForGood: readonly SharedFile[] = [];
  private readonly clock: InputClock;
  private staged: StagedDirectory;
  /** What a staging finds is told by the next one if it fails. */
  private readonly lost = new Set<string>();
  private diskWasFull = false;
  private earlyRepairTimer: NodeJS.Timeout | undefined;
  private earlyRepair: Promise<void> | undefined;

  /** Takes over the folder of `spec.place`, in which it makes its own. */
  static create(spec: DirectorySpec, parts: DiskParts): DiskDirectory {
    try {
      return new DiskDirectory(spec, parts);
    } catch (error) {
      spec.place.folder.close();
      throw error;
    }
  }

  private constructor(
    private readonly spec: DirectorySpec,
    private readonly parts: DiskParts,
  ) {
    this.path = spec.path;
    this.clock = new InputClock(spec.use);
    this.staged = addDirectory(spec.place);
    // A worker may still have its outputs open.
    if (spec.use === "one-shot") this.moveOutput = (output): Promise<void> => this.moveOutputAt(output);
    parts.live.add(this);
  }

  get bytes(): number {
    return this.staged.totals.bytes;
  }

  async stage(root: Digest, signal: AbortSignal, { keep, beside }: StageOptions = {}): Promise<string[]> {
    const { trash, probe } = this.parts;
    await trash.relieve();
    await this.endEarlyRepair();
    this.clock.advance();
    await (beside ? this.stageBeside(root, beside, signal) : this.stageAlone(root, keep && pathTreeOf(keep), signal));
    await waitForClockTick(probe);
    if (this.spec.use === "worker") await this.clock.waitUntilPast(() => fileTimeIn(probe));
    const lost = [...this.lost];
    this.lost.clear();
    return lost;
  }

  /** A worker can change its directory until the moment of its next request, so an early check would prove nothing. */
  tidy(): void {
    if (this.spec.use === "worker") return;
    this.earlyRepairTimer = setTimeout(() => {
      // The next staging repairs again, and reports a failure.
      this.earlyRepair = this.repair(undefined).catch(() => {});
    }, EARLY_REPAIR_DELAY_MS);
  }

  async adoptChanges(): Promise<PathList> {
    const adoption = new Adoption(this.parts.watch);
    this.heldForGood = [...this.held];
    await withFolder(this.openRoot(), (folder) => adoption.run(folder, this.staged, ""));
    await waitForClockTick(this.parts.probe);
    return adoption;
  }

  /** It is opened just before the command runs and just after, which is when to look at the disk. */
  async open(): Promise<DiskFolder> {
    this.diskWasFull ||= isFull(this.parts.probe);
    return this.openRoot();
  }

  isIntact(): Promise<boolean> {
    this.parts.watch?.catchUp();
    return this.visitRoot(undefined, (visit) => hasAllInputs(visit, this.parts.watch));
  }

  async finish(): Promise<DirectoryReport> {
    this.clock.noteUse();
    const isIntact = await this.parts.largeFiles.areIntact([...this.held, ...(this.spec.outer?.held ?? [])]);
    return { metadata: [], error: !isIntact ? CORRUPT_INPUT : this.diskWasFull ? DISK_FULL : undefined };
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
    const paths = { path: join(this.path, parentPath, name), ownPath: join(this.spec.ownPath, parentPath, name) };
    return DiskDirectory.create({ ...this.spec, ...paths, place: { folder, name }, outer: this }, this.parts);
  }

  /** The inputs of a one-shot directory become spares. */
  async dispose(): Promise<void> {
    const { place, use, spareGroup: group } = this.spec;
    const { spares, trash, live } = this.parts;
    await this.endEarlyRepair();
    try {
      if (use === "worker") spares.discardGroup(group);
      else
        await this.repair(undefined).then(
          () => spares.put(this.staged, place, { group, path: "" }),
          () => {},
        );
      trash.discard(place.folder.pathOf(place.name));
    } finally {
      live.delete(this);
      place.folder.close();
    }
  }

  private async stageAlone(root: Digest, keep: PathTree | undefined, signal: AbortSignal): Promise<void> {
    const mayReplaceDirectories = this.spec.use === "one-shot" || keep !== undefined;
    this.diskWasFull = false;
    for (;;) {
      await this.repair(keep);
      await this.applyDiff(root, keep, { ...this.parts, mayReplaceDirectories, isShared: false, signal });
      if (await this.parts.largeFiles.areIntact(this.staged.totals.shared)) return;
      this.forgetInputs();
    }
  }

  /** Damage to an input is not repaired: `isIntact` and `finish` tell of it when the command has ended. */
  private async stageBeside(root: Digest, { roots, outputs }: Neighbours, signal: AbortSignal): Promise<void> {
    const directories = new Unions(this.parts.directories);
    await this.visitRoot(undefined, async (visit) => {
      for (const path of outputs) await removePath(visit, path.split("/"), this.parts.trash);
    });
    const options = { directories, mayReplaceDirectories: false, isShared: true, signal };
    await this.applyDiff(directories.of(root, roots), undefined, options);
  }

  private async applyDiff(
    root: Digest,
    keep: PathTree | undefined,
    options: Pick<Staging, "directories" | "mayReplaceDirectories" | "isShared" | "signal">,
  ): Promise<void> {
    if (holdsTree(this.staged, root)) return;
    const { use, spareGroup, ownPath: rootPath } = this.spec;
    const diff = new TreeDiff({ ...this.parts, ...options, use, spareGroup, rootPath, held: this.held });
    try {
      await this.visitRoot(keep, (visit) => diff.apply(visit, root));
    } catch (error) {
      if (errnoOf(error) === "ENOSPC") this.parts.budget.dropUnused();
      throw error;
    } finally {
      this.noteLost(diff.displaced);
      this.held = new Set([...this.staged.totals.shared, ...this.heldForGood]);
      this.parts.budget.enforceSoon();
    }
    if (diff.missing.length > 0) throw missingInputs(diff.missing);
  }

  private moveOutputAt(output: HashedOutput): Promise<void> {
    const { parent, name } = splitPath(output.path);
    return withFolder(this.openRoot(), (root) =>
      withFolder(root.descend(parent.split("/").filter(Boolean)), (folder) =>
        moveOutput({ folder, name }, output, this.parts),
      ),
    );
  }

  private async endEarlyRepair(): Promise<void> {
    clearTimeout(this.earlyRepairTimer);
    await this.earlyRepair;
  }

  private async repair(keep: PathTree | undefined): Promise<void> {
    const { folder, name } = this.spec.place;
    const stats = folder.statOf(name);
    // A command without a sandbox can delete or replace the root itself.
    if (!stats?.isDirectory() || stats.ino !== this.staged.stamp.inode) this.replaceRoot();
    const repair = new Repair(this.parts, this.spec.use);
    await this.visitRoot(keep, (visit) => repair.run(visit)).finally(() => this.noteLost(repair.damaged));
  }

  private visitRoot<Result>(keep: PathTree | undefined, use: (visit: Visit) => Promise<Result>): Promise<Result> {
    return withFolder(this.openRoot(), (folder) => use({ folder, staged: this.staged, path: "", keep }));
  }

  private noteLost(paths: readonly string[]): void {
    for (const path of paths) this.lost.add(path);
  }

  private openRoot(): DiskFolder {
    const { folder, name } = this.spec.place;
    return DiskFolder.open(folder.pathOf(name), { owner: this.parts.owner, clock: this.clock });
  }

  private replaceRoot(): void {
    const { place } = this.spec;
    this.parts.trash.discard(place.folder.pathOf(place.name));
    this.staged = addDirectory(place);
    this.forgetInputs();
  }

  /** The next repair removes them all. The root stays, since a sandbox may have been prepared around it. */
  private forgetInputs(): void {
    this.staged.children.clear();
    this.staged.digest = this.staged.watch = undefined;
    markChanged(this.staged);
    if (this.spec.use === "worker") this.lost.add("");
  }
}
