import { isUtf8 } from "node:buffer";
import { pace } from "../../base/async/pace.js";
import { lists, type PathTree, subtreeOf } from "../../base/paths/path-tree.js";
import { childPath } from "../../base/paths/resolve-path.js";
import { drain } from "../../storage/blobs/blob-store.js";
import { verifiedUpload } from "../../storage/blobs/verification.js";
import type { DiskFolder } from "./disk-folder.js";
import { resetFolder } from "./reset-folder.js";
import { isInput, isUntouched, type Staged, type StagedDirectory, stampOf, unexploredDirectory } from "./staged.js";
import type { StagingParts } from "./staging-parts.js";

/** A folder on disk, with the record of it and what is to be kept in it. */
export interface Visit {
  readonly folder: DiskFolder;
  readonly staged: StagedDirectory;
  readonly path: string;
  readonly keep: PathTree | undefined;
}

/** Makes the disk and the record of it agree again, by removing from both whatever a command added or changed. */
export class Repair {
  /** The inputs whose contents a worker changed or deleted. */
  readonly damaged: string[] = [];

  constructor(private readonly parts: StagingParts) {
    parts.writes?.catchUp();
  }

  async run(visit: Visit): Promise<void> {
    const { folder, staged, path, keep } = visit;
    let changed = !isUntouched(staged.stamp, folder.stat());
    for (const [name, child] of staged.children) {
      if (!this.canStay(visit, name, child)) {
        if (isInput(child)) {
          if (keep && !(await hasItsContents(folder, name, child))) this.damaged.push(childPath(path, name));
          staged.digest = undefined;
        }
        staged.children.delete(name);
        changed = true;
      }
      await pace();
    }
    if (changed) {
      resetFolder(folder, staged.owner);
      await this.removeStrays(visit);
      folder.setInputTime();
      staged.stamp = stampOf(folder.stat());
    }

    for (const [name, child] of staged.children) {
      if (child.kind !== "directory") continue;
      const inner = await folder.enter(name);
      const below = { folder: inner, staged: child, path: childPath(path, name), keep: subtreeOf(keep, name) };
      await this.run(below).finally(() => inner.close());
      if (child.isInput && !child.digest) staged.digest = undefined;
    }
  }

  private canStay({ folder, keep }: Visit, name: string, staged: Staged): boolean {
    if (staged.kind === "leaf") {
      const isUnwritten = staged.watch === undefined || this.parts.writes?.isUnwritten(staged.watch) === true;
      return isUnwritten && folder.hasUntouched(name, staged.stamp);
    }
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
