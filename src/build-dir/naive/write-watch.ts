import { readSync, statfsSync } from "node:fs";
import { errnoOf } from "../../base/errors.js";
import { checked, IS_LINUX, native } from "../../base/os/libc.js";

const initWatches = native("int inotify_init1(int)");
const addWatch = native("int inotify_add_watch(int, const char*, unsigned int)");

const TMPFS_AND_RAMFS = [0x01021994, 0x858458f6];
const NON_BLOCKING_AND_CLOSE_ON_EXEC = 0x800 | 0x80000;
const FIRST_CLOSE_AFTER_WRITING = 0x8 | 0x2000000 | 0x80000000;
/** An event of a watched file has no name. */
const EVENT_BYTES = 16;
const OVERFLOW = -1;

/**
 * A file system in memory does not move a file's ctime when it is written through a mapping. There, inotify tells
 * which inputs have been open for writing.
 */
export class WriteWatch {
  private readonly unwritten = new Set<number>();
  private readonly events = Buffer.alloc(256 * EVENT_BYTES);

  static ifNeededIn(folder: string): WriteWatch | undefined {
    if (!IS_LINUX || !TMPFS_AND_RAMFS.includes(statfsSync(folder).type)) return undefined;
    return new WriteWatch(checked(initWatches(NON_BLOCKING_AND_CLOSE_ON_EXEC), "inotify_init1"));
  }

  private constructor(private readonly descriptor: number) {}

  /** If the kernel has no room for another watch, the file will count as written. */
  watch(path: string): number {
    this.catchUp();
    const watch = addWatch(this.descriptor, path, FIRST_CLOSE_AFTER_WRITING >>> 0);
    if (watch >= 0) this.unwritten.add(watch);
    return watch;
  }

  /** As of the last `catchUp`. */
  isUnwritten(watch: number): boolean {
    return this.unwritten.has(watch);
  }

  catchUp(): void {
    for (let length = this.read(); length > 0; length = this.read()) {
      for (let offset = 0; offset < length; offset += EVENT_BYTES) {
        const watch = this.events.readInt32LE(offset);
        if (watch === OVERFLOW) this.unwritten.clear();
        else this.unwritten.delete(watch);
      }
    }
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
