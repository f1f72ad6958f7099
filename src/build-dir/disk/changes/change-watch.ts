import { close, readFileSync, readSync, statfsSync } from "node:fs";
import { errnoOf } from "../../../base/errors.js";
import { checked, IS_LINUX, native } from "../../../base/os/libc.js";
import { KiB } from "../../../base/units.js";

const initWatches = native("int inotify_init1(int)");
const addWatch = native("int inotify_add_watch(int, const char*, unsigned int)");

const TMPFS_AND_RAMFS = [0x01021994, 0x858458f6];
const NON_BLOCKING_AND_CLOSE_ON_EXEC = 0x800 | 0x80000;
const WRITES_AND_ATTRIBUTES = 0x2 | 0x4 | 0x8;
const NEW_AND_LOST_NAMES = 0x40 | 0x80 | 0x100 | 0x200 | 0x400;
const NO_FOLLOW_AND_ONCE = 0x2000000 | 0x80000000;
const Event = { watch: 0, nameLength: 12, bytes: 16 };
const OVERFLOW = -1;
/** A watch in an overlay misses what is done beneath it, as by a cleaner of old files. So all watches end after this. */
const LIFETIME_MS = 10 * 60_000;

/** Whether a file in this folder keeps its ctime when it is written through a mapping. */
export function hidesMappedWrites(folder: string): boolean {
  return IS_LINUX && TMPFS_AND_RAMFS.includes(statfsSync(folder).type);
}

/**
 * Tells through inotify which inputs have not changed, so that a large tree needs no stat of every file. Each file has
 * a watch of its own, since one on its directory would miss a write through a hard link.
 */
export class ChangeWatch {
  private readonly unchanged = new Set<number>();
  private readonly events = Buffer.alloc(64 * KiB);
  /** The kernel's limit is for all of this user's programs. */
  private readonly maxWatches = Number(readFileSync("/proc/sys/fs/inotify/max_user_watches", "utf8")) / 2;
  /** Added to the kernel's numbers, which start again with each descriptor. */
  private base = 0;
  private openedAt = performance.now();
  private descriptor = checked(initWatches(NON_BLOCKING_AND_CLOSE_ON_EXEC), "inotify_init1");

  static open(isRequired: boolean): ChangeWatch | undefined {
    try {
      return new ChangeWatch(isRequired);
    } catch (error) {
      if (isRequired) throw error;
      return undefined;
    }
  }

  /** If it is required, stamps are not enough: a file that has no watch counts as changed. */
  private constructor(readonly isRequired: boolean) {}

  /** For a file that has just been staged. */
  addIfRequired(path: string): number | undefined {
    if (!this.isRequired) return undefined;
    this.catchUp();
    return this.add(path);
  }

  /** Gives nothing if there is no room for another watch. */
  add(path: string): number | undefined {
    if (!this.isRequired && this.unchanged.size >= this.maxWatches) return undefined;
    const watch = addWatch(
      this.descriptor,
      path,
      (WRITES_AND_ATTRIBUTES | NEW_AND_LOST_NAMES | NO_FOLLOW_AND_ONCE) >>> 0,
    );
    if (watch < 0) return undefined;
    this.unchanged.add(this.base + watch);
    return this.base + watch;
  }

  /** As of the last `catchUp`. */
  isUnchanged(watch: number | undefined): boolean {
    return watch !== undefined && this.unchanged.has(watch);
  }

  catchUp(): void {
    if (!this.isRequired && performance.now() - this.openedAt > LIFETIME_MS) this.dropWatches();
    for (let length = this.read(); length > 0; length = this.read()) {
      for (let at = 0; at < length; at += Event.bytes + this.events.readUInt32LE(at + Event.nameLength)) {
        const watch = this.events.readInt32LE(at + Event.watch);
        if (watch === OVERFLOW) this.dropWatches();
        else this.unchanged.delete(this.base + watch);
      }
    }
  }

  private dropWatches(): void {
    this.unchanged.clear();
    this.openedAt = performance.now();
    const next = initWatches(NON_BLOCKING_AND_CLOSE_ON_EXEC);
    if (next < 0) return;
    close(this.descriptor, () => {});
    this.descriptor = next;
    this.base += 2 ** 31;
  }

  private read(): number {
    try {
      return readSync(this.descriptor, this.events);
    } catch (error) {
      if (errnoOf(error) === "EAGAIN") return 0;
      throw error;
    }
  }
}
