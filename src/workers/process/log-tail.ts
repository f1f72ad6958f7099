import { KiB } from "../../base/units.js";

const KEPT_BYTES = 64 * KiB;

/** The end of what a worker has written to stderr. */
export class LogTail {
  private bytes = Buffer.alloc(0);

  append(chunk: Buffer): void {
    this.bytes = Buffer.concat([this.bytes, chunk]).subarray(-KEPT_BYTES);
  }

  text(maxBytes: number = KEPT_BYTES): string {
    return this.bytes.subarray(-maxBytes).toString();
  }
}
