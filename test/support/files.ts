import { type Digest, digestOf, toWire } from "../../src/reapi/digest.js";
import { type DigestFunction, SHA256 } from "../../src/reapi/digest-function.js";
import { TreeBuilder } from "../../src/reapi/tree-builder.js";
import type { re } from "../../src/reapi/wire/messages.js";

export type FileSpec =
  | string
  | Uint8Array
  | { content: string | Uint8Array; executable?: boolean; tool?: boolean; properties?: re.NodeProperties.$Properties }
  | { symlink: string }
  | { directory: true };

/** An input root, by path. */
export type Files = Record<string, FileSpec>;

export interface EncodedFiles {
  readonly root: Digest;
  readonly blobs: Map<string, Uint8Array>;
}

export function encodeFiles(files: Files, fn: DigestFunction = SHA256): EncodedFiles {
  const blobs = new Map<string, Uint8Array>();
  const tree = new TreeBuilder(fn);

  const addDirectory = (entries: [string[], FileSpec][]): Digest => {
    const nodes: re.FileNode.$Properties[] = [];
    const symlinks: re.SymlinkNode.$Properties[] = [];
    const children = new Map<string, [string[], FileSpec][]>();
    for (const [[name = "", ...rest], given] of entries) {
      const spec = typeof given === "string" || given instanceof Uint8Array ? { content: given } : given;
      if (rest.length > 0 || "directory" in spec) {
        if (!children.has(name)) children.set(name, []);
        if (rest.length > 0) children.get(name)?.push([rest, spec]);
      } else if ("symlink" in spec) {
        symlinks.push({ name, target: spec.symlink });
      } else {
        const bytes = Buffer.from(spec.content);
        const digest = digestOf(fn, bytes);
        blobs.set(digest.hash, bytes);
        const nodeProperties = spec.tool ? { properties: [{ name: "bazel_tool_input" }] } : spec.properties;
        nodes.push({ name, digest: toWire(digest), isExecutable: spec.executable, nodeProperties });
      }
    }
    const directories = [...children].map(([name, inner]) => ({ name, digest: toWire(addDirectory(inner)) }));
    return tree.add({ files: nodes, directories, symlinks });
  };

  const root = addDirectory(Object.entries(files).map(([path, spec]) => [path.split("/"), spec]));
  for (const { digest, bytes } of tree.directories()) blobs.set(digest.hash, bytes);
  return { root, blobs };
}
