import { pace } from "../../../base/async/pace.js";
import { isAsStaged, markChanged, unexploredDirectory, type Visit, visitChild } from "../staged.js";
import type { Trash } from "../trash.js";
import type { ChangeWatch } from "./change-watch.js";

/** Looks at every input, without a repair that would take away what running commands have made. */
export async function hasAllInputs(visit: Visit, watch: ChangeWatch | undefined): Promise<boolean> {
  const { folder, staged } = visit;
  let isIntact = true;
  for (const [name, child] of staged.children) {
    if (child.kind === "leaf") {
      isIntact = isAsStaged(child, { folder, name }, watch);
    } else if (child.kind === "directory" && child.isInput) {
      if (folder.statOf(name)?.ino !== child.stamp.inode) return false;
      await visitChild(visit, [name, child], async (below) => {
        isIntact = await hasAllInputs(below, watch);
      });
    }
    if (!isIntact) return false;
    await pace();
  }
  return true;
}

/** Removes whatever is at a path, from the disk and from the record. */
export async function removePath(visit: Visit, [name = "", ...rest]: readonly string[], trash: Trash): Promise<void> {
  const { folder, staged } = visit;
  const stats = folder.statOf(name);
  const known = staged.children.get(name);
  if (known) staged.digest = undefined;
  if (stats?.isDirectory() && rest.length > 0) {
    const child = known?.kind === "directory" ? known : unexploredDirectory(stats, false);
    return visitChild(visit, [name, child], (below) => removePath(below, rest, trash));
  }
  // What is in the way of an output's parent goes too.
  trash.discard(folder.pathOf(name));
  staged.children.delete(name);
  if (stats) markChanged(staged);
}
