import { Code, errnoOf, HearthError, invalidArgument } from "../../reapi/errors.js";
import type { Log } from "../../reapi/log.js";
import { Pacer } from "../../reapi/pacer.js";
import { formatBytes, KiB } from "../../reapi/units.js";
import { type Chunks, concatChunks } from "../blob-store.js";
import type { ByteStore } from "../byte-store.js";
import { writeChunk } from "../file-chunks.js";
import { type DiskLayout, prepareDiskFormat } from "./disk-format.js";
import { DiskIndex } from "./disk-index.js";
import { DiskSpace, largestValueBytes } from "./disk-space.js";
import { type Entry, INLINE, indexBytesOf, roundToBlocks } from "./entry.js";
import { Recency } from "./recency.js";
import { type FilePlace, ValueFiles } from "./value-files.js";

/** Up to here a value costs less in the index than as a file. Most Actions and Directories are smaller. */
const MAX_INLINE_BYTES = 16 * KiB;

export interface DiskStoreOptions {
  readonly directory: string;
  readonly maxBytes: number;
  readonly log: Log;
}

/** A ByteStore in a folder. It survives restarts, and evicts what was least recently used. */
export class DiskStore implements ByteStore {
  readonly maxValueBytes: number;
  private readonly index: DiskIndex;
  private readonly files: ValueFiles;
  private readonly recency: Recency;
  private readonly space: DiskSpace;
  private readonly closing = new AbortController();
  private swept: Promise<boolean> = Promise.resolve(true);
  private filesBeingWritten = 0;

  /** The caller makes sure that no other process has the folder open. */
  static async open(options: DiskStoreOptions): Promise<DiskStore> {
    const store = new DiskStore(await prepareDiskFormat(options.directory), options);
    if (!store.index.totals().closedCleanly) store.swept = store.sweep(options.log);
    await store.index.setClosedCleanly(false);
    await store.space.claim(0);
    return store;
  }

  private constructor(layout: DiskLayout, { maxBytes: capacity, log }: DiskStoreOptions) {
    this.maxValueBytes = largestValueBytes(capacity);
    this.index = new DiskIndex(layout.index);
    this.files = new ValueFiles(layout.files, capacity);
    this.recency = new Recency(this.index, capacity, log);
    this.space = new DiskSpace({ capacity, index: this.index, files: this.files, recency: this.recency });
  }

  async has(keys: readonly string[]): Promise<boolean[]> {
    const pacer = new Pacer();
    const found: boolean[] = [];
    for (const key of keys) {
      found.push(this.use(key) !== undefined);
      if (found.length % 256 === 0) await pacer.pace();
    }
    await this.recency.saveIfFull();
    return found;
  }

  async *read(key: string): AsyncIterable<Uint8Array> {
    for (let entry = this.use(key); entry; entry = this.use(key)) {
      if (entry.shard === INLINE) {
        yield this.index.getInline(key) ?? new Uint8Array();
        return;
      }
      try {
        yield* this.files.read(key, entry);
        return;
      } catch (error) {
        if (errnoOf(error) !== "ENOENT") throw error;
        // Either a newer write has replaced the file, or someone has deleted it.
        if (this.index.get(key)?.createdAt === entry.createdAt) await this.remove(key);
      }
    }
    throw new HearthError(Code.NOT_FOUND, `${key} is not in the cache`);
  }

  async write(key: string, size: number, chunks: Chunks): Promise<void> {
    if (size > this.maxValueBytes) {
      throw invalidArgument(
        `a blob of ${formatBytes(size)} is larger than the ${formatBytes(this.maxValueBytes)} that this cache ` +
          "can hold in one piece. Raise --max-cache-size.",
      );
    }
    const inline = size <= MAX_INLINE_BYTES && this.space.claimInline(indexBytesOf({ size, shard: INLINE }));
    const replaced = await (inline ? this.writeInline(key, chunks) : this.writeFile(key, chunks));
    this.recency.noteWrite(roundToBlocks(size));
    if (replaced) await this.space.discard(key, replaced);
    await this.space.settle();
  }

  async remove(key: string): Promise<void> {
    const removed = await this.index.remove(key);
    if (removed) await this.space.discard(key, removed);
  }

  async close(): Promise<void> {
    this.closing.abort();
    await this.recency.save();
    await this.index.setClosedCleanly((await this.swept) && this.filesBeingWritten === 0);
    await this.index.close();
  }

  private use(key: string): Entry | undefined {
    const entry = this.index.get(key);
    if (entry) this.recency.noteUse(key, entry);
    return entry;
  }

  private async writeInline(key: string, chunks: Chunks): Promise<Entry | undefined> {
    const value = await concatChunks(chunks);
    return this.index.put(key, this.newEntry(value.length, { shard: INLINE, createdAt: 0 }), value);
  }

  private async writeFile(key: string, chunks: Chunks): Promise<Entry | undefined> {
    const place = { shard: this.files.chooseShard(), createdAt: this.recency.nextStamp() };
    let size = 0;
    this.filesBeingWritten++;
    try {
      const file = await this.files.create(key, place);
      try {
        for await (const chunk of chunks) {
          await this.space.claim(roundToBlocks(size + chunk.length) - roundToBlocks(size));
          size += chunk.length;
          await writeChunk(file.fd, chunk);
        }
      } finally {
        await file.close();
      }
      return await this.index.put(key, this.newEntry(size, place));
    } catch (error) {
      await this.space.discard(key, this.newEntry(size, place));
      throw error;
    } finally {
      this.filesBeingWritten--;
    }
  }

  private newEntry(size: number, place: FilePlace): Entry {
    const now = this.recency.nextStamp();
    return { size, ...place, usedAt: now, queuedAt: now };
  }

  /** Runs beside normal work, so that a large store still opens at once. Says whether it finished. */
  private async sweep(log: Log): Promise<boolean> {
    const openedAt = this.recency.nextStamp();
    const isOrphan = (key: string, createdAt: number): boolean =>
      createdAt < openedAt && this.index.get(key)?.createdAt !== createdAt;
    try {
      await this.files.sweep(isOrphan, this.closing.signal);
      return !this.closing.signal.aborted;
    } catch (error) {
      log.warn({ err: error }, "cannot remove the partial uploads that a crash left");
      return false;
    }
  }
}
