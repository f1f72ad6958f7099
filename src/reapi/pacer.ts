import { setImmediate } from "node:timers/promises";

const SLICE_MS = 4;

/**
 * Lets a long run of cheap synchronous steps share the event loop. A synchronous lstat costs a
 * fraction of an asynchronous one, so tree walks use those and call `pace` between them.
 */
export class Pacer {
  private sliceStart = performance.now();

  async pace(): Promise<void> {
    if (performance.now() - this.sliceStart < SLICE_MS) return;
    await setImmediate();
    this.sliceStart = performance.now();
  }
}
