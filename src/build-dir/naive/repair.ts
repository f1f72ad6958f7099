import { isUtf8 } from "node:buffer";
import { chmodSync } from "node:fs";
import { pace } from "../../reapi/pace.js";
import { childPath } from "../../reapi/resolve-path.js";
import { type DiskFolder, FOLDER_MODE } from "./disk-folder.js";
import { isUntouched, type Staged, type StagedDirectory, stampOf } from "./staged.js";
import type { Trash } from "./trash.js";

/** Makes the disk and the record of it agree again, by removing from both whatever a command added or changed. */
export class Repair {
  /** The inputs that were changed or deleted. */
  readonly damaged: string[] = [];

  constructor(private readonly trash: Trash) {}

  async run(folder: DiskFolder, staged: StagedDirectory, path = ""): Promise<void> {
    let changed = !isUntouched(staged.stamp, folder.stat());
    if (changed) await this.removeStrays(folder, staged);

    for (const [name, child] of staged.children) {
      if (!isIntact(folder, name, child)) {
        this.trash.discard(folder.pathOf(name));
        this.damaged.push(childPath(path, name));
        staged.children.delete(name);
        staged.digest = undefined;
        changed = true;
      } else if (child.kind === "directory") {
        const inner = await folder.enter(name);
        await this.run(inner, child, childPath(path, name)).finally(() => inner.close());
        if (!child.digest) staged.digest = undefined;
      }
      await pace();
    }
    if (changed) staged.stamp = stampOf(folder.stat());
  }

  private async removeStrays(folder: DiskFolder, staged: StagedDirectory): Promise<void> {
    if ((folder.stat().mode & 0o7777) !== FOLDER_MODE) chmodSync(folder.path, FOLDER_MODE);
    for (const name of await folder.rawNames()) {
      if (!isUtf8(name) || !staged.children.has(name.toString())) this.trash.discard(folder.rawPathOf(name));
      await pace();
    }
  }
}

function isIntact(folder: DiskFolder, name: string, staged: Staged): boolean {
  if (staged.kind === "leaf") return folder.hasUntouched(name, staged.stamp);
  const stats = folder.statOf(name);
  return stats?.isDirectory() === true && stats.ino === staged.stamp.inode;
}
