import { setImmediate } from "node:timers/promises";
import { Code, HearthError } from "../../reapi/errors.js";
import { formatBytes } from "../../reapi/units.js";
import type { DiskIndex } from "./disk-index.js";
import { type Entry, fileBytesOf, INLINE } from "./entry.js";
import type { Recency } from "./recency.js";
import type { ValueFiles } from "./value-files.js";

/** The index never shrinks, so small values go there only while it stays within about this share. */
const INDEX_SHARE = 1 / 4;
/** Evicting a little more than is needed spares the next writes a transaction each. */
const EVICTION_SLACK = 1 / 32;

export interface DiskSpaceParts {
  readonly capacity: number;
  readonly index: DiskIndex;
  readonly files: ValueFiles;
  readonly recency: Recency;
}

export function largestValueBytes(capacity: number): number {
  return Math.floor(capacity * (1 - INDEX_SHARE));
}

/** Keeps the index, the files and the uploads under way within the capacity. */
export class DiskSpace {
  /** Counts a file from before it is written until after it is deleted. */
  private fileBytes: number;
  private indexBytes = 0;
  private liveIndexBytes = 0;
  private eviction: Promise<void> | undefined;
  private settling: Promise<void> | undefined;

  constructor(private readonly parts: DiskSpaceParts) {
    this.fileBytes = parts.index.totals().fileBytes;
    this.measureIndex();
  }

  /** Half of the index's share is left for the records of files. */
  claimInline(bytes: number): boolean {
    if (this.liveIndexBytes + bytes > (this.parts.capacity * INDEX_SHARE) / 2) return false;
    this.liveIndexBytes += bytes;
    return true;
  }

  /** Evicts until the bytes fit. Uploads claim as they go, so a stalled one holds only what it has sent. */
  async claim(bytes: number): Promise<void> {
    while (this.excessWith(bytes) > 0) {
      this.eviction ??= this.evict(this.excessWith(bytes)).finally(() => {
        this.eviction = undefined;
      });
      await this.eviction;
    }
    this.fileBytes += bytes;
  }

  release(bytes: number): void {
    this.fileBytes -= bytes;
  }

  /** Frees the file of an entry that the index no longer has. */
  async discard(key: string, entry: Entry): Promise<void> {
    if (entry.shard === INLINE) return;
    await this.parts.files.remove(key, entry);
    this.release(fileBytesOf(entry));
  }

  /** Makes up for what the index has grown by. The writes of one commit share one measurement. */
  settle(): Promise<void> {
    this.settling ??= setImmediate().then(() => {
      this.settling = undefined;
      this.measureIndex();
      return this.claim(0);
    });
    return this.settling;
  }

  private measureIndex(): void {
    const { index, capacity } = this.parts;
    // An index that grew under a far larger capacity must not leave the files no room at all.
    this.indexBytes = Math.min(index.sizeOnDisk(), capacity * 2 * INDEX_SHARE);
    this.liveIndexBytes = index.totals().indexBytes;
  }

  private excessWith(bytes: number): number {
    return this.indexBytes + this.fileBytes + bytes - this.parts.capacity;
  }

  private async evict(bytes: number): Promise<void> {
    const { index, recency, capacity } = this.parts;
    if (index.totals().entries === 0) {
      throw new HearthError(
        Code.RESOURCE_EXHAUSTED,
        `uploads under way fill the whole cache of ${formatBytes(capacity)}. Retry, or raise --max-cache-size.`,
      );
    }
    const evicted = await index.evict(bytes + capacity * EVICTION_SLACK, (key) => recency.unsavedUseOf(key));
    await Promise.all(evicted.map(({ key, entry }) => this.discard(key, entry)));
    this.measureIndex();
  }
}
