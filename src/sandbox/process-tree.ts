import { readdirSync, readFileSync } from "node:fs";
import { IS_LINUX, native } from "./libc.js";
import type { Usage } from "./sandbox.js";

const prlimit = native("int prlimit(int, int, void*, void*)");
const prctl = native("int prctl(int, unsigned long, unsigned long, unsigned long, unsigned long)");
const getPageSize = native("int getpagesize()");

/** Linux has ignored this limit since 2.4, yet every process still inherits it. */
const RLIMIT_LOCKS = 10;
const PR_SET_CHILD_SUBREAPER = 36;
const MS_PER_CLOCK_TICK = 10;

/**
 * A command and all that it starts. A daemon leaves its process group and its parent, so each tree
 * also carries a mark in an unused resource limit, which, unlike a variable, cannot end up in an output.
 */
export interface ProcessTree {
  /** Unknown if the launcher died before it could tell. */
  readonly leader: number | undefined;
  readonly mark: bigint;
}

export function markOf(launcherPid: number, id: number): bigint {
  return (BigInt(launcherPid) << 40n) | BigInt(id);
}

/** Runs `start` so that the processes it starts carry the mark. */
export function withMark<Result>(mark: bigint, start: () => Result): Result {
  if (!IS_LINUX) return start();
  const own = Buffer.alloc(16);
  prlimit(0, RLIMIT_LOCKS, null, own);
  const marked = Buffer.from(own);
  marked.writeBigUInt64LE(mark);
  prlimit(0, RLIMIT_LOCKS, marked, null);
  try {
    return start();
  } finally {
    prlimit(0, RLIMIT_LOCKS, own, null);
  }
}

/** Makes orphans this process's children, so that they are collected even where init does not do it. */
export function adoptOrphans(): void {
  if (IS_LINUX) prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0);
}

/** Says whether there was anything left to kill. Call it until there is not: a member may be forking. */
export function killTree(tree: ProcessTree): boolean {
  const group = tree.leader ? [-tree.leader] : [];
  return [...group, ...membersOf(tree)].filter(killProcess).length > 0;
}

export function measureTree(tree: ProcessTree): Usage {
  let [ticks, pages] = [0, 0];
  for (const pid of membersOf(tree)) {
    const field = statFieldsOf(pid);
    // See proc_pid_stat(5): utime, stime, cutime, cstime and rss.
    ticks += field(14) + field(15) + field(16) + field(17);
    pages += field(24);
  }
  return { cpuMs: ticks * MS_PER_CLOCK_TICK, memoryBytes: pages * getPageSize() };
}

const limitOfOther = Buffer.alloc(16);
/** Of other users' processes, whose limits only /proc tells, and slowly. An entry goes when its process does. */
const foreignMarks = new Map<number, bigint | undefined>();

export function markCarriedBy(pid: number): bigint | undefined {
  if (!IS_LINUX) return undefined;
  if (prlimit(pid, RLIMIT_LOCKS, null, limitOfOther) === 0) return limitOfOther.readBigUInt64LE();
  if (!foreignMarks.has(pid)) {
    const mark = /^Max file locks +(\d+)/m.exec(readProcFile(pid, "limits"))?.[1];
    foreignMarks.set(pid, mark === undefined ? undefined : BigInt(mark));
  }
  return foreignMarks.get(pid);
}

function membersOf(tree: ProcessTree): number[] {
  if (!IS_LINUX) return [];
  const pids = new Set(readdirSync("/proc").map(Number).filter(Boolean));
  for (const pid of foreignMarks.keys()) if (!pids.has(pid)) foreignMarks.delete(pid);
  return [...pids].filter((pid) => markCarriedBy(pid) === tree.mark);
}

function killProcess(pid: number): boolean {
  try {
    return process.kill(pid, "SIGKILL");
  } catch {
    return false;
  }
}

function statFieldsOf(pid: number): (field: number) => number {
  const stat = readProcFile(pid, "stat");
  const fromThirdField = stat.slice(stat.lastIndexOf(")") + 2).split(" ");
  return (field) => Number(fromThirdField[field - 3] ?? 0);
}

/** Empty if the process has ended meanwhile. */
function readProcFile(pid: number, name: string): string {
  try {
    return readFileSync(`/proc/${pid}/${name}`, "utf8");
  } catch {
    return "";
  }
}
