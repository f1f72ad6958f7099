import { randomInt } from "node:crypto";
import { readdirSync, readFileSync, readlinkSync } from "node:fs";

function readProc(pid: string | number, file: string): string {
  try {
    return readFileSync(`/proc/${pid}/${file}`, "utf8");
  } catch {
    return "";
  }
}

function allPids(): number[] {
  return readdirSync("/proc").map(Number).filter(Boolean);
}

/** The live processes with this argument, less the sandboxes around them, which repeat their command. */
export function processesWith(argument: string): number[] {
  return allPids().filter((pid) => {
    const args = readProc(pid, "cmdline").split("\0");
    return args.includes(argument) && args.indexOf(argument) <= 2;
  });
}

export function processesMentioning(text: string): string[] {
  return allPids()
    .map((pid) => readProc(pid, "cmdline"))
    .filter((line) => line.includes(text));
}

export function childrenOf(parent: number | undefined): number[] {
  return allPids().filter((pid) => readProc(pid, "status").includes(`\nPPid:\t${parent}\n`));
}

export function memoryOf(pid: number | undefined, field: "VmRSS" | "VmHWM" | "RssAnon" = "VmRSS"): number {
  return Number(new RegExp(`${field}:\\s+(\\d+)`).exec(readProc(pid ?? 0, "status"))?.[1] ?? 0) * 1024;
}

/** Of the process itself, without its children. */
export function cpuSecondsOf(pid: number | undefined): number {
  const fields =
    readProc(pid ?? 0, "stat")
      .split(") ")[1]
      ?.split(" ") ?? [];
  return (Number(fields[11]) + Number(fields[12])) / 100;
}

/** `all` is for the process and its descendants, living or collected. */
export function cpuMillisOf(root: number | undefined): { all: number; mainThread: number } {
  const fieldsOf = (pid: number, file: string): number[] =>
    (readProc(pid, file).split(") ")[1] ?? "").split(" ").map(Number);
  const millis = (ticks: number[]): number => 10 * ticks.reduce((sum, count) => sum + count, 0);
  const stats = new Map(allPids().map((pid) => [pid, fieldsOf(pid, "stat")]));
  const ofTree = (pid: number): number =>
    [...stats].reduce(
      (sum, [child, [, parent]]) => sum + (parent === pid ? ofTree(child) : 0),
      millis(stats.get(pid)?.slice(11, 15) ?? []),
    );
  return { all: ofTree(root ?? -1), mainThread: millis(fieldsOf(root ?? -1, `task/${root}/stat`).slice(11, 13)) };
}

/** A number of seconds for `sleep` by which its process can be found. */
export function uniqueSleep(): string {
  return `600.${randomInt(1e9)}`;
}

export function descendantsOf(ancestor: number | undefined, command: string): number[] {
  return childrenOf(ancestor).flatMap((pid) => [
    ...(readProc(pid, "comm") === `${command}\n` ? [pid] : []),
    ...descendantsOf(pid, command),
  ]);
}

/** What each open descriptor leads to. */
export function descriptorsOf(pid: number | undefined): string[] {
  return readdirSync(`/proc/${pid}/fd`).flatMap((descriptor) => {
    try {
      return readlinkSync(`/proc/${pid}/fd/${descriptor}`);
    } catch {
      return [];
    }
  });
}
