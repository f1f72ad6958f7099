import { randomUUID } from "node:crypto";
import { type FileHandle, open, rm } from "node:fs/promises";
import { join } from "node:path";
import type { Readable } from "node:stream";
import type { Digest } from "../reapi/digest.js";
import type { DigestFunction } from "../reapi/digest-function.js";
import { Code, errnoOf, HearthError } from "../reapi/errors.js";
import type { LazyClient } from "../reapi/job.js";
import { formatBytes, KiB, MiB } from "../reapi/units.js";
import { type BlobStore, storeRereadable } from "../storage/blob-store.js";
import { readChunks, writeChunk } from "../storage/file-chunks.js";

const MAX_IN_MEMORY_BYTES = 256 * KiB;
/** This bounds what can pile up for a client that reads slowly. */
const MAX_STREAMED_BYTES = 16 * MiB;

export interface LogOptions {
  /** Where a long log waits until the command has ended. */
  readonly spillFolder: string;
  readonly maxLogBytes: number;
}

/** A command's stdout or stderr: its start in memory, the rest in a file. */
export class CapturedLog {
  private readonly head: Buffer[] = [];
  private spill: { readonly path: string; readonly file: FileHandle; size: number } | undefined;
  private size = 0;

  constructor(
    private readonly name: string,
    private readonly options: LogOptions,
    private readonly client?: LazyClient,
  ) {}

  /** Fails when the log passes its limit; what came before is kept. */
  async capture(stream: Readable): Promise<void> {
    try {
      for await (const chunk of stream as AsyncIterable<Buffer>) {
        const room = this.options.maxLogBytes - this.size;
        await this.append(chunk.subarray(0, room));
        if (chunk.length > room) throw this.tooLong();
      }
    } catch (error) {
      // The stream is cut off when something that escaped the kill still holds it open.
      if (errnoOf(error) !== "ERR_STREAM_PREMATURE_CLOSE") throw error;
    }
  }

  store(blobs: BlobStore, fn: DigestFunction): Promise<Digest> {
    return storeRereadable(blobs, fn, { size: this.size, read: () => this.read() });
  }

  async dispose(): Promise<void> {
    if (!this.spill) return;
    await this.spill.file.close();
    await rm(this.spill.path, { force: true });
  }

  private async append(chunk: Buffer): Promise<void> {
    if (this.size < MAX_STREAMED_BYTES)
      this.client?.print({ isStderr: this.name === "stderr", offset: this.size, data: chunk });
    if (!this.spill && this.size + chunk.length <= MAX_IN_MEMORY_BYTES) {
      this.head.push(chunk);
    } else {
      const path = join(this.options.spillFolder, randomUUID());
      this.spill ??= { path, file: await open(path, "wx", 0o600), size: 0 };
      await writeChunk(this.spill.file.fd, chunk);
      this.spill.size += chunk.length;
    }
    this.size += chunk.length;
  }

  private async *read(): AsyncIterable<Uint8Array> {
    yield* this.head;
    if (this.spill) yield* readChunks(this.spill.path, this.spill.size);
  }

  private tooLong(): HearthError {
    const limit = formatBytes(this.options.maxLogBytes);
    return new HearthError(
      Code.RESOURCE_EXHAUSTED,
      `the action's ${this.name} passed limits.logSize, which is ${limit}`,
    );
  }
}
