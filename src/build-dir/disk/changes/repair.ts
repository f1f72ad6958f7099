import { isUtf8 } from "node:buffer";
import { pace } from "../../../base/async/pace.js";
import { isUntouched, stampOf } from "../../../base/os/stamp.js";
import { lists } from "../../../base/paths/path-tree.js";
import { childPath } from "../../../base/paths/resolve-path.js";
import { drain } from "../../../storage/blobs/blob-store.js";
import { verifiedUpload } from "../../../storage/blobs/verification.js";
import type { DirectoryUse } from "../../build-directory.js";
import type { DiskFolder } from "../disk-folder.js";
import {
  isAsStaged,
  isInput,
  type Staged,
  type StagedDirectory,
  type StagedLeaf,
  unexploredDirectory,
  type Visit,
  visitChild,
} from "../staged.js";
import type { StagingParts } from "../staging-parts.js";
import type { ChangeWatch } from "./change-watch.js";
import { resetFolder } from "./reset-folder.js";

/** A watch costs several stats, and pays only in a large tree. */
const STATS_BEFORE_WATCHING = 64;

/** Makes the disk and the record of it agree again, by removing from both whatever a command added or changed. */
export class Repair {
  /** The inputs whose contents a worker changed or deleted. */
  readonly damaged: string[] = [];
  /** Not for a worker: it may keep a mapping open, and inotify tells of writes through that only when it is closed. */
  private readonly trusted: ChangeWatch | undefined;
  private stats = 0;

  constructor(
    private readonly parts: Pick<StagingParts, "trash" | "watch">,
    use: DirectoryUse,
  ) {
    this.trusted = use === "one-shot" ? parts.watch : undefined;
  }

  async run(visit: Visit): Promise<void> {
    this.parts.watch?.catchUp();
    if (!this.isUnchanged(visit.staged)) await this.repair(visit);
  }

  private async repair(visit: Visit): Promise<void> {
    const { folder, staged, path, keep } = visit;
    const hasSameNames = isUntouched(staged.stamp, folder.stat());
    let changed = !hasSameNames;
    for (const [name, child] of staged.children) {
      if (hasSameNames && child.kind !== "kept" && this.trusted?.isUnchanged(child.watch)) continue;
      if (!this.canStay(visit, name, child)) {
        if (isInput(child)) {
          if (keep && !(await hasItsContents(folder, name, child))) this.damaged.push(childPath(path, name));
          staged.digest = undefined;
        }
        staged.children.delete(name);
        changed = true;
      } else if (child.kind === "leaf") {
        this.watch(child, folder.pathOf(name));
      }
      await pace();
    }
    if (changed) {
      resetFolder(folder, staged.owner);
      await this.removeStrays(visit);
      folder.setInputTime();
      staged.stamp = stampOf(folder.stat());
    } else {
      this.watch(staged, folder.pathOf("."));
    }

    for (const [name, child] of staged.children) {
      if (child.kind !== "directory") continue;
      if (!this.isUnchanged(child)) await visitChild(visit, [name, child], (below) => this.repair(below));
      if (child.isInput && !child.digest) staged.digest = undefined;
    }
  }

  private isUnchanged(staged: Staged): boolean {
    if (staged.kind === "kept" || !this.trusted?.isUnchanged(staged.watch)) return false;
    if (staged.kind === "leaf") return true;
    for (const child of staged.children.values()) if (!this.isUnchanged(child)) return false;
    return true;
  }

  private watch(staged: StagedLeaf | StagedDirectory, path: string): void {
    if (!this.trusted || this.trusted.isUnchanged(staged.watch)) return;
    if (++this.stats > STATS_BEFORE_WATCHING) staged.watch = this.trusted.add(path);
  }

  private canStay({ folder, keep }: Visit, name: string, staged: Staged): boolean {
    if (staged.kind === "leaf") return isAsStaged(staged, { folder, name }, this.parts.watch);
    const stats = folder.statOf(name);
    if (!stats || !(isInput(staged) || lists(keep, name, stats.isDirectory()))) return false;
    return staged.kind === "kept" ? !stats.isDirectory() : stats.isDirectory() && stats.ino === staged.stamp.inode;
  }

  private async removeStrays({ folder, staged, keep }: Visit): Promise<void> {
    for (const rawName of await folder.rawNames()) {
      await pace();
      const name = isUtf8(rawName) ? rawName.toString() : undefined;
      if (name !== undefined && staged.children.has(name)) continue;
      const stats = name !== undefined && keep?.has(name) ? folder.statOf(name) : undefined;
      if (name !== undefined && stats && lists(keep, name, stats.isDirectory())) {
        staged.children.set(name, stats.isDirectory() ? unexploredDirectory(stats, false) : { kind: "kept" });
      } else {
        this.parts.trash.discard(folder.rawPathOf(rawName));
      }
    }
  }
}

/** A chmod, a touch or a new hard link moves the ctime too, but does a running tool no harm. */
async function hasItsContents(folder: DiskFolder, name: string, staged: Staged): Promise<boolean> {
  if (staged.kind !== "leaf") return false;
  const [{ entry }, stats] = [staged, folder.statOf(name)];
  try {
    if (entry.kind === "symlink") return (await folder.readLink(name)) === entry.target;
    if (!stats?.isFile() || stats.size !== entry.digest.size) return false;
    await drain(verifiedUpload(entry.digest, folder.readFile(name, stats.size)));
    return true;
  } catch {
    return false;
  }
}
