import { close, fstatSync, readSync } from "node:fs";
import { Code, HearthError } from "../../base/errors.js";
import { readRange } from "../../base/os/file-chunks.js";
import { formatBytes, MiB } from "../../base/units.js";
import type { LazyClient } from "../../jobs/lazy-client.js";
import type { GrowingLog } from "../../jobs/live-logs.js";
import type { Digest } from "../../reapi/digest.js";
import type { DigestFunction } from "../../reapi/digest-function.js";
import { type BlobStore, storeRereadable } from "../../storage/blobs/blob-store.js";

/** This bounds what can pile up for a client that reads slowly. */
const MAX_STREAMED_BYTES = 16 * MiB;

export interface LogOptions {
  readonly maxLogBytes: number;
  readonly client?: LazyClient | undefined;
}

/** The file that is a command's stdout or stderr. */
export class CapturedLog implements GrowingLog {
  private streamed = 0;

  /** Takes over the descriptor. */
  constructor(
    private readonly name: "stdout" | "stderr",
    private readonly descriptor: number,
    private readonly options: LogOptions,
  ) {}

  /** Passes what is new to a client that follows it. Fails once the log is past its limit. */
  async check(): Promise<void> {
    const { client, maxLogBytes } = this.options;
    const { size } = fstatSync(this.descriptor);
    const range = { start: this.streamed, end: client ? Math.min(size, maxLogBytes, MAX_STREAMED_BYTES) : 0 };
    for await (const data of readRange(this.descriptor, range)) {
      client?.print({ isStderr: this.name === "stderr", offset: this.streamed, data });
      this.streamed += data.length;
    }
    if (size <= maxLogBytes) return;
    throw new HearthError(
      Code.RESOURCE_EXHAUSTED,
      `the action's ${this.name} passed limits.logSize, which is ${formatBytes(maxLogBytes)}`,
    );
  }

  /** Within the limit. */
  size(): number {
    return Math.min(fstatSync(this.descriptor).size, this.options.maxLogBytes);
  }

  /** At once, so that the descriptor cannot be closed and used again meanwhile. */
  read(start: number, end: number): Buffer {
    const bytes = Buffer.alloc(end - start);
    return bytes.subarray(0, readSync(this.descriptor, bytes, 0, bytes.length, start));
  }

  /** As much of it as the limit allows. */
  store(blobs: BlobStore, fn: DigestFunction): Promise<Digest> {
    const size = this.size();
    return storeRereadable(blobs, fn, { size, read: () => readRange(this.descriptor, { start: 0, end: size }) });
  }

  /** This frees the file's blocks, which can wait for the disk. */
  dispose(): void {
    close(this.descriptor, () => {});
  }
}
