/** Paths from an input root. A leaf is anything but a directory. */
export interface PathList {
  readonly directories: readonly string[];
  readonly leaves: readonly string[];
}

/** The same, one level at a time. Each parent of a listed path is in it as a directory. */
export type PathTree = ReadonlyMap<string, PathTree | "leaf">;

type GrowingTree = Map<string, GrowingTree | "leaf">;

/** Where a path is listed both ways, the directory wins. */
export function pathTreeOf({ directories, leaves }: PathList): PathTree {
  const root: GrowingTree = new Map();
  const directoryAt = (names: readonly string[]): GrowingTree =>
    names.reduce((parent, name) => {
      const present = parent.get(name);
      const child: GrowingTree = present instanceof Map ? present : new Map();
      parent.set(name, child);
      return child;
    }, root);
  for (const names of leaves.map((path) => path.split("/"))) {
    const parent = directoryAt(names.slice(0, -1));
    const name = names.at(-1) ?? "";
    if (!parent.has(name)) parent.set(name, "leaf");
  }
  for (const path of directories) directoryAt(path.split("/").filter(Boolean));
  return root;
}

export function subtreeOf(tree: PathTree | undefined, name: string): PathTree | undefined {
  const child = tree?.get(name);
  return child === "leaf" ? undefined : child;
}

/** Whether the tree has this name, and as this kind of node. */
export function lists(tree: PathTree | undefined, name: string, isDirectory: boolean): boolean {
  const child = tree?.get(name);
  return child !== undefined && (child !== "leaf") === isDirectory;
}
