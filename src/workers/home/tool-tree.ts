import { childPath } from "../../base/paths/resolve-path.js";
import { type Digest, toWire } from "../../reapi/digest.js";
import type { DirectorySource } from "../../reapi/directory.js";
import { TreeBuilder } from "../../reapi/tree-builder.js";
import type { re } from "../../reapi/wire/messages.js";
import { type BlobStore, storeBytes } from "../../storage/blobs/blob-store.js";
import type { ToolEntries } from "../planning/tool-inputs.js";

export interface ToolTreeParts {
  readonly blobs: BlobStore;
  readonly directories: DirectorySource;
}

/** Stores a copy of an input root whose only files are the tool's. Directories and symlinks all stay. */
export async function storeToolTree(root: Digest, tool: ToolEntries, parts: ToolTreeParts): Promise<Digest> {
  const tree = new TreeBuilder(root.fn);
  const filter = async (digest: Digest, path: string): Promise<Digest> => {
    const files: re.FileNode.$Properties[] = [];
    const directories: re.DirectoryNode.$Properties[] = [];
    const symlinks: re.SymlinkNode.$Properties[] = [];
    for (const [name, entry] of await parts.directories.load(digest)) {
      if (entry.kind === "symlink") {
        symlinks.push({ name, target: entry.target });
      } else if (entry.kind === "directory") {
        directories.push({ name, digest: toWire(await filter(entry.digest, childPath(path, name))) });
      } else if (tool.has(childPath(path, name))) {
        files.push({ name, digest: toWire(entry.digest), nodeProperties: { unixMode: { value: entry.mode } } });
      }
    }
    return tree.add({ files, directories, symlinks });
  };
  const filtered = await filter(root, "");
  for (const { bytes } of tree.directories()) await storeBytes(parts.blobs, root.fn, bytes);
  return filtered;
}
