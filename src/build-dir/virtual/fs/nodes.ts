import { constants } from "node:fs";
import { PoolFile } from "../pool/pool-file.js";
import { fromRawName } from "../raw-name.js";
import type { BlobRef, Listed } from "../thread-messages.js";
import type { Workspace } from "./workspace.js";

const { S_IFDIR, S_IFLNK, S_IFMT, S_IFREG } = constants;
export const DIRECTORY_MODE: number = S_IFDIR | 0o755;

let lastId = 0;

/** Where the Merkle tree put a node. */
export interface Origin {
  readonly parent: Directory;
  readonly name: string;
  listed: Listed;
}

/** FIFOs and sockets are plain Nodes: the kernel does all their work. */
export class Node {
  /** Never reused, so the kernel's caches cannot mistake one node for another. The first is the mount's root. */
  readonly id = ++lastId;
  atimeMs: number;
  mtimeMs: number;
  ctimeMs: number;
  links = 1;
  /** How many references the kernel holds. */
  lookups = 0;
  /** Set while the node is an input just as it was staged. */
  origin: Origin | undefined;
  /** Its origin, which stays whatever happens to the node. */
  birthplace: Origin | undefined;
  /** It counts against the workspace's quota of files. */
  isClaimed = false;

  constructor(
    readonly workspace: Workspace,
    public mode: number,
    timeMs: number,
  ) {
    this.atimeMs = this.mtimeMs = this.ctimeMs = timeMs;
  }

  get size(): number {
    return 0;
  }

  get type(): number {
    return this.mode & S_IFMT;
  }
}

export class Directory extends Node {
  parent: Directory | undefined;
  /** Absent until someone looks inside. */
  entries: Map<string, Node> | undefined;
  /** What the entries are to be loaded from. */
  source: BlobRef | undefined;
  /** The key of the Merkle tree that this directory and all below it show, if they show one exactly. */
  shows: string | undefined;
}

export class File extends Node {
  /** The blob that it started as. */
  base: BlobRef | undefined;
  /** Made on the first change of contents. */
  written: PoolFile | undefined;
  /** How often its contents have changed. */
  changes = 0;
  handles = 0;
  writers = 0;
  /** The workspace's turn in which it was last opened. */
  openedInTurn = 0;

  override get size(): number {
    return this.written?.size ?? this.base?.size ?? 0;
  }

  /** The contents as a pool file. That of an unchanged file is not kept, and takes no room. */
  view(): PoolFile {
    return this.written ?? new PoolFile(this.workspace, this.size);
  }
}

export class Symlink extends Node {
  target = "";

  override get size(): number {
    return this.target.length;
  }
}

export function inputNode(origin: Origin): Node {
  const { listed, parent } = origin;
  const { workspace } = parent;
  const at = workspace.stagedAtMs;
  if (listed.kind === "symlink")
    return Object.assign(new Symlink(workspace, S_IFLNK | 0o777, at), { origin, target: listed.target });
  if (listed.kind === "file") {
    return Object.assign(new File(workspace, S_IFREG | listed.mode, listed.mtimeMs ?? at), {
      origin,
      birthplace: origin,
      base: listed.blob,
    });
  }
  return Object.assign(new Directory(workspace, DIRECTORY_MODE, at), {
    origin,
    birthplace: origin,
    parent,
    source: listed.blob,
    shows: listed.blob.key,
  });
}

/** From the workspace's root. */
export function pathOf({ parent, name }: Origin): string {
  const names = [name];
  for (let step = parent.origin; step; step = step.parent.origin) names.push(step.name);
  return fromRawName(names.reverse().join("/"));
}
