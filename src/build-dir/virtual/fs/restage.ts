import type { BlobRef, Listed } from "../thread-messages.js";
import type { Fetcher } from "./fetcher.js";
import { DIRECTORY_MODE, Directory, inputNode, type Node } from "./nodes.js";
import { unlink } from "./tree.js";

/** Tells the kernel what it must forget. */
export interface Invalidations {
  entry(directory: Directory, name: string): void;
  attributes(node: Node): void;
}

/**
 * Makes a directory show another Merkle tree. What stays the same keeps its node, and so its pages in the
 * kernel. It can be suspended and run again: each directory changes in one step, and only then its children.
 */
export function restage(directory: Directory, blob: BlobRef, fetcher: Fetcher, stale: Invalidations): void {
  if (directory.shows === blob.key) return;
  const { entries } = directory;
  if (entries) {
    const listing = fetcher.listing(directory.workspace.id, blob);
    directory.shows = undefined;
    for (const [name, node] of entries) {
      if (canServe(node, listing.get(name))) continue;
      entries.delete(name);
      unlink(node);
      stale.entry(directory, name);
    }
    for (const [name, listed] of listing) {
      if (entries.has(name)) continue;
      entries.set(name, inputNode({ parent: directory, name, listed }));
      // The kernel may remember that the name was absent.
      stale.entry(directory, name);
    }
    for (const [name, listed] of listing) {
      const child = entries.get(name);
      if (child instanceof Directory && listed.kind === "directory") restage(child, listed.blob, fetcher, stale);
    }
  }
  if (directory.mode !== DIRECTORY_MODE) stale.attributes(directory);
  directory.mode = DIRECTORY_MODE;
  directory.source = blob;
  directory.shows = blob.key;
}

function canServe(node: Node, wanted: Listed | undefined): boolean {
  const had = node.origin?.listed;
  if (had?.kind === "directory") return wanted?.kind === "directory";
  if (had?.kind === "symlink") return wanted?.kind === "symlink" && wanted.target === had.target;
  return (
    had !== undefined &&
    wanted?.kind === "file" &&
    wanted.blob.key === had.blob.key &&
    wanted.mode === had.mode &&
    wanted.mtimeMs === had.mtimeMs
  );
}
