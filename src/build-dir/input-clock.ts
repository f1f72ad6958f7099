import { setTimeout as sleep } from "node:timers/promises";
import type { DirectoryUse } from "./build-directory.js";

/** Late enough for a ZIP file, whose dates start in 1980. */
const ONE_SHOT_INPUT_TIME_MS = Date.UTC(2000, 0, 1);
/** A larger gap means that the system's clock has been set back. */
const MAX_LEAD_MS = 100;

/**
 * Chooses the modification time of inputs. A one-shot action finds the same one on all of them, whatever was staged
 * when. A worker finds a new one on whatever has changed, since it keys its caches on that.
 */
export class InputClock {
  /** For the staging that is under way. */
  timeMs = ONE_SHOT_INPUT_TIME_MS;
  private lastSeenMs = 0;

  constructor(readonly use: DirectoryUse) {}

  /** Moves on to a time that the worker cannot have seen on any file, even in whole milliseconds. */
  advance(): void {
    if (this.use === "one-shot") return;
    const [now, earliest] = [Date.now(), this.lastSeenMs + 1];
    this.timeMs = this.lastSeenMs = earliest > now && earliest - now < MAX_LEAD_MS ? earliest : now;
  }

  /** Call when a command has finished with the directory. */
  noteUse(): void {
    this.lastSeenMs = Math.max(Date.now(), this.timeMs);
  }

  /** Waits until a new file would be newer than every input. File times can lag the system's clock by a tick. */
  async waitUntilPast(fileTimeMs: () => number): Promise<void> {
    for (let waited = 0; fileTimeMs() <= this.timeMs && waited < MAX_LEAD_MS; waited++) await sleep(1);
  }
}
