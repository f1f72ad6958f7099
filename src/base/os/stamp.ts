import { lstatSync, type Stats } from "node:fs";
import { IS_LINUX, native } from "./libc.js";

/** Any change to a node moves its ctime, which no unprivileged process can set back. */
export interface Stamp {
  readonly inode: number;
  readonly ctimeMs: number;
}

export function stampOf(stats: Stats): Stamp {
  return { inode: stats.ino, ctimeMs: stats.ctimeMs };
}

export function isUntouched(stamp: Stamp, stats: Stats | undefined): boolean {
  return stamp.inode === stats?.ino && stamp.ctimeMs === stats.ctimeMs;
}

export function hasStamp(path: string, stamp: Stamp): boolean {
  return isUntouched(stamp, lstatSync(path, { throwIfNoEntry: false }));
}

const statx = native("int statx(int, const char*, int, unsigned int, void*)");
const NO_FOLLOW = 0x100;
const CTIME_AND_INODE = 0x80 | 0x100;
/** Unlike stat's, this structure is the same on every architecture. */
const Offset = { mask: 0, inode: 32, ctimeSeconds: 96, ctimeNanos: 104 };

const answer = Buffer.alloc(256);
let isAvailable = IS_LINUX;

/**
 * Whether a name in an open folder certainly has this stamp. After a "no", ask lstat. Every kept input is checked
 * before every action, and this takes a quarter of lstat's time.
 */
export function certainlyHas(folder: number, name: string, stamp: Stamp): boolean {
  try {
    if (!isAvailable || statx(folder, name, NO_FOLLOW, CTIME_AND_INODE, answer) !== 0) return false;
  } catch {
    // An older musl lacks the function.
    isAvailable = false;
    return false;
  }
  const u64 = (offset: number): number => answer.readUInt32LE(offset) + answer.readUInt32LE(offset + 4) * 2 ** 32;
  return (
    (answer.readUInt32LE(Offset.mask) & CTIME_AND_INODE) === CTIME_AND_INODE &&
    u64(Offset.inode) === stamp.inode &&
    u64(Offset.ctimeSeconds) * 1000 + answer.readUInt32LE(Offset.ctimeNanos) / 1e6 === stamp.ctimeMs
  );
}
