/** Hashes one blob off the main thread. Await each call before the next, and leave a batch unchanged until then. */
export interface BatchHasher {
  /** Its memory is a SharedArrayBuffer. */
  update(batch: Uint8Array): Promise<unknown>;
  /** In hexadecimal. */
  digest(): string | Promise<string>;
}
