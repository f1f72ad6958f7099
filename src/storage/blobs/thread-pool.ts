import PQueue from "p-queue";

/** One of the threads of Node.js stays free for files. */
const threads = new PQueue({ concurrency: Math.max((Number(process.env.UV_THREADPOOL_SIZE) || 4) - 1, 1) });

/** For a native call that keeps a thread of Node.js's pool busy. */
export function offMainThread<Result>(call: () => Promise<Result>): Promise<Result> {
  return threads.add(call, { throwOnTimeout: true });
}
