import { formatBytes } from "../../base/units.js";
import type { Chunks } from "../../storage/blobs/blob-store.js";
import { ProgressLine } from "../output.js";

export const TRANSFER_CONCURRENCY = 16;

/** Shows how far a long transfer has got. */
export class Transfer {
  private readonly line = new ProgressLine();
  private bytes = 0;

  constructor(
    private readonly verb: string,
    private readonly totalBytes?: number,
  ) {}

  async *count(chunks: Chunks): AsyncIterable<Uint8Array> {
    for await (const chunk of chunks) {
      this.bytes += chunk.length;
      const total = this.totalBytes === undefined ? "" : ` of ${formatBytes(this.totalBytes)}`;
      this.line.show(`${this.verb} ${formatBytes(this.bytes)}${total}`);
      yield chunk;
    }
  }

  end(): void {
    this.line.clear();
  }
}
