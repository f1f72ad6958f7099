import { availableParallelism } from "node:os";
import { parentPort, Worker } from "node:worker_threads";
import { Deferred } from "../async/deferred.js";
import { messageOf } from "../errors.js";

/** Each takes about 10 MiB, and the main thread could not keep more of them busy. */
const MAX_THREADS = 8;

type Answer<Reply> = { readonly id: number } & ({ readonly reply: Reply } | { readonly error: string });

/** Threads that run one script, one for each core beside the main thread's. Each starts when its turn first comes. */
export class ThreadGroup<Request, Reply> {
  private readonly threads: Thread<Request, Reply>[] = [];
  private readonly size = Math.min(Math.max(availableParallelism() - 1, 1), MAX_THREADS);
  private turns = 0;

  /** The script calls `answerCalls`. */
  constructor(private readonly script: string) {}

  next(): Thread<Request, Reply> {
    const index = this.turns++ % this.size;
    const known = this.threads[index];
    const thread = known && !known.failure ? known : new Thread<Request, Reply>(this.script);
    this.threads[index] = thread;
    return thread;
  }
}

/** It keeps the process alive only while a call is open. */
export class Thread<Request, Reply> {
  failure: Error | undefined;
  private readonly worker: Worker;
  private readonly calls = new Map<number, Deferred<Reply>>();
  private lastId = 0;

  constructor(script: string) {
    this.worker = new Worker(script, { execArgv: [], trackUnmanagedFds: false });
    this.worker.on("message", (answer: Answer<Reply>) => this.settle(answer));
    this.worker.on("error", (error) => this.fail(error)).on("exit", () => this.fail(new Error("a thread has ended")));
    this.worker.unref();
  }

  call(request: Request): Promise<Reply> {
    if (this.failure) return Promise.reject(this.failure);
    const call = new Deferred<Reply>();
    this.worker.postMessage({ id: ++this.lastId, request });
    this.calls.set(this.lastId, call);
    this.worker.ref();
    return call.promise;
  }

  private settle(answer: Answer<Reply>): void {
    const call = this.calls.get(answer.id);
    this.calls.delete(answer.id);
    if (this.calls.size === 0) this.worker.unref();
    if ("error" in answer) call?.reject(new Error(answer.error));
    else call?.resolve(answer.reply);
  }

  private fail(error: Error): void {
    this.failure ??= error;
    for (const call of this.calls.values()) call.reject(this.failure);
    this.calls.clear();
  }
}

/** The thread's side of `Thread.call`. */
export function answerCalls<Request, Reply>(answer: (request: Request) => Reply | Promise<Reply>): void {
  parentPort?.on("message", async ({ id, request }: { id: number; request: Request }) => {
    try {
      parentPort?.postMessage({ id, reply: await answer(request) });
    } catch (error) {
      parentPort?.postMessage({ id, error: messageOf(error) });
    }
  });
}
