import type { Stats } from "node:fs";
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
}

export interface StagedDirectory {
  readonly kind: "directory";
  /** Set only while the directory and all below it show exactly this tree. */
  digest: Digest | undefined;
  stamp: Stamp;
  readonly children: Map<string, Staged>;
}

/** What Hearth last put on disk. */
export type Staged = StagedLeaf | StagedDirectory;

export function stampOf(stats: Stats): Stamp {
  return { inode: stats.ino, ctimeMs: stats.ctimeMs };
}

export function isUntouched(stamp: Stamp, stats: Stats): boolean {
  return stamp.inode === stats.ino && stamp.ctimeMs === stats.ctimeMs;
}

/** Whether what is on disk can stay, as it is or, for a directory, with changes inside. */
export function canServe(staged: Staged, wanted: InputEntry): boolean {
  if (staged.kind === "directory") return wanted.kind === "directory";
  const { entry } = staged;
  if (entry.kind === "symlink") return wanted.kind === "symlink" && wanted.target === entry.target;
  return (
    wanted.kind === "file" &&
    sameDigest(wanted.digest, entry.digest) &&
    wanted.mode === entry.mode &&
    wanted.mtimeMs === entry.mtimeMs
  );
}
