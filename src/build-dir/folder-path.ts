import { failedPrecondition, quote } from "../base/errors.js";
import { type Resolved, resolvePath } from "../base/paths/resolve-path.js";
import type { Folder } from "./folder.js";

/** What a path leads to: an open folder, or something else. */
type Found = Resolved<Folder | "file"> | "absent" | "outside";

export interface FolderVisit<Result> {
  readonly path: string;
  readonly create: boolean;
  use(folder: Folder, resolvedPath: string): Promise<Result>;
}

/** Opens a folder below the root, following only symlinks that stay inside. Gives nothing if there is none. */
export function visitFolder<Result>(root: Folder, visit: FolderVisit<Result>): Promise<Result | undefined> {
  return follow(root, visit, async (found) => {
    if (found === "outside") {
      throw failedPrecondition(`${quote(visit.path)} leads out of the input root through a symlink`);
    }
    return found === "absent" || found.node === "file" ? undefined : visit.use(found.node, found.path);
  });
}

/** What a symlink leads to. Gives nothing for one that dangles or leaves the root. */
export function linkTargetKind(root: Folder, path: string): Promise<"file" | "directory" | undefined> {
  return follow(root, { path, create: false }, async (found) => {
    if (typeof found === "string") return undefined;
    return found.node === "file" ? "file" : "directory";
  });
}

async function follow<Result>(
  root: Folder,
  { path, create }: { path: string; create: boolean },
  use: (found: Found) => Promise<Result>,
): Promise<Result> {
  const opened: Folder[] = [];
  try {
    const found = await resolvePath<Folder | "file">(root, path, async (parent, name) => {
      if (parent === "file") return undefined;
      const info = await parent.inspect(name);
      if (!info && !create) return undefined;
      if (!info) await parent.makeFolder(name);
      else if (info.kind === "symlink") return { target: await parent.readLink(name) };
      else if (info.kind !== "directory") return { node: "file" };
      const node = await parent.enter(name);
      opened.push(node);
      return { node };
    });
    return await use(found);
  } finally {
    for (const folder of opened) folder.close();
  }
}
