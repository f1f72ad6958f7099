import type { Stats } from "node:fs";
import type { Owner } from "../../base/os/owner.js";
import { type Digest, sameDigest } from "../../reapi/digest.js";
import type { InputEntry, InputFile, InputSymlink } from "../../reapi/directory.js";

/** Any change to a node moves its ctime, which no unprivileged process can set back. */
export interface Stamp {
  readonly inode: number;
  readonly ctimeMs: number;
}

export interface StagedLeaf {
  readonly kind: "leaf";
  readonly entry: InputFile | InputSymlink;
  readonly stamp: Stamp;
  /** Its number in the `WriteWatch`, where there is one. */
  readonly watch?: number | undefined;
}

export interface StagedDirectory {
  readonly kind: "directory";
  /** False for one that is there only because a worker keeps it. */
  isInput: boolean;
  /** Set only while the inputs in the directory and below it are exactly this tree. */
  digest: Digest | undefined;
  stamp: Stamp;
  readonly owner: Owner;
  readonly children: Map<string, Staged>;
}

/** A worker's own file or link, which it may change as it likes. */
export interface KeptLeaf {
  readonly kind: "kept";
}

/** What Hearth last put or left on disk. */
export type Staged = StagedLeaf | StagedDirectory | KeptLeaf;

export function stampOf(stats: Stats): Stamp {
  return { inode: stats.ino, ctimeMs: stats.ctimeMs };
}

export function isUntouched(stamp: Stamp, stats: Stats): boolean {
  return stamp.inode === stats.ino && stamp.ctimeMs === stats.ctimeMs;
}

export function isInput(staged: Staged): boolean {
  return staged.kind === "directory" ? staged.isInput : staged.kind === "leaf";
}

/** The record of a directory whose contents are still to be looked at. */
export function unexploredDirectory({ ino, uid, gid }: Stats, isInput: boolean): StagedDirectory {
  const stamp = { inode: ino, ctimeMs: Number.NaN };
  return { kind: "directory", isInput, digest: undefined, stamp, owner: { uid, gid }, children: new Map() };
}

/** Whether what is on disk can stay, as it is or, for a directory, with changes inside. */
export function canServe(staged: Staged, wanted: InputEntry): boolean {
  if (staged.kind !== "leaf") return staged.kind === wanted.kind;
  const { entry } = staged;
  if (entry.kind === "symlink") return wanted.kind === "symlink" && wanted.target === entry.target;
  return (
    wanted.kind === "file" &&
    sameDigest(wanted.digest, entry.digest) &&
    wanted.mode === entry.mode &&
    wanted.mtimeMs === entry.mtimeMs
  );
}
