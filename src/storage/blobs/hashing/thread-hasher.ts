import { createRequire } from "node:module";
import { type Thread, ThreadGroup } from "../../../base/os/thread-group.js";
import type { DigestFunction } from "../../../reapi/digest-function.js";
import type { BatchHasher } from "./batch-hasher.js";
import type { HashReply, HashRequest } from "./hash-thread.js";

const threads = new ThreadGroup<HashRequest, HashReply>(createRequire(import.meta.url).resolve("#hash-thread"));
/** Nobody ends the hash of a transfer that is given up, and its thread must still forget it. */
const abandoned = new FinalizationRegistry<{ thread: Thread<HashRequest, HashReply>; end: HashRequest }>(
  ({ thread, end }) => void thread.call(end).catch(() => {}),
);
let lastId = 0;

/** Works for every function, but needs JavaScript threads, which take memory and time to start. */
export class ThreadHasher implements BatchHasher {
  private readonly thread = threads.next();
  private readonly end: HashRequest;

  constructor({ name }: DigestFunction) {
    this.end = { id: ++lastId, name };
    abandoned.register(this, { thread: this.thread, end: this.end }, this);
  }

  update(batch: Uint8Array): Promise<unknown> {
    return this.thread.call({ ...this.end, batch });
  }

  digest(): Promise<string> {
    abandoned.unregister(this);
    return this.thread.call(this.end);
  }
}
