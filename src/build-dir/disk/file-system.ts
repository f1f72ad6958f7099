import { constants, copyFileSync, rmSync, statfsSync, statSync, utimesSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { Code, HearthError } from "../../base/errors.js";
import { KiB } from "../../base/units.js";

/** Some file systems refuse a write a little before their last block. */
const MIN_FREE_BYTES = 256 * KiB;

/** A tool may not notice that a write has failed, and exit with 0. */
export const DISK_FULL = new HearthError(
  Code.RESOURCE_EXHAUSTED,
  "the executor's disk is full, so the outputs cannot be trusted. Free some room, and retry.",
);

/** A total of 0 means that the file system does not count that. */
export function isFull(probe: string): boolean {
  const { blocks, bavail, bsize, files, ffree } = statfsSync(probe);
  return (blocks > 0 && bavail * bsize < MIN_FREE_BYTES) || (files > 0 && ffree === 0);
}

/** The time that a file written now would get. */
export function fileTimeIn(probe: string): number {
  utimesSync(probe, new Date(), new Date());
  return statSync(probe).ctimeMs;
}

/**
 * File times advance in ticks, of 4 ms on many kernels. A write in the same tick as the staging would
 * leave a stamp unchanged, so the command starts only in a later one.
 */
export async function waitForClockTick(probe: string): Promise<void> {
  const stagedAt = fileTimeIn(probe);
  while (fileTimeIn(probe) === stagedAt) await sleep(1);
}

/** Whether a copy in this folder shares its blocks with the original. */
export function makesReflinks(folder: string): boolean {
  const [original, copy] = [join(folder, "original"), join(folder, "reflink")];
  try {
    writeFileSync(original, "probe");
    copyFileSync(original, copy, constants.COPYFILE_FICLONE_FORCE);
    return true;
  } catch {
    return false;
  } finally {
    for (const path of [original, copy]) rmSync(path, { force: true });
  }
}
