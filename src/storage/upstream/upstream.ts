import { setTimeout as sleep } from "node:timers/promises";
import { Code, HearthError, hasCode } from "../../base/errors.js";
import { formatDuration } from "../../base/units.js";
import type { Method } from "../../reapi/wire/methods.js";
import type { GrpcClient } from "../../rpc/grpc-client.js";

const MAX_CALL_MS = 60_000;
const RETRY_DELAY_MS = 300;

export interface UpstreamOptions {
  /** Goes in front of the clients' own. */
  readonly instanceName: string;
  readonly stallTimeoutMs: number;
  /** Whether to try once more what has failed this often, first at this time. Without it, nothing is. */
  shouldRetry?(failures: { count: number; firstAt: number }): boolean;
}

/** Another REAPI server: how long to wait for it, and what to do when it cannot be reached. */
export class Upstream {
  constructor(
    readonly client: GrpcClient,
    readonly options: UpstreamOptions,
  ) {}

  unary<Fields, Response>(
    method: Method<Fields, unknown, never, Response>,
    request: NoInfer<Fields>,
  ): Promise<Response> {
    const timeoutMs = Math.min(this.options.stallTimeoutMs, MAX_CALL_MS);
    return this.retrying(() =>
      this.client
        .unary(method, request, { timeoutMs })
        .catch((error: unknown) =>
          Promise.reject(hasCode(error, Code.DEADLINE_EXCEEDED) ? this.noteStall(timeoutMs) : error),
        ),
    );
  }

  async retrying<Result>(attempt: () => Promise<Result>): Promise<Result> {
    for (const pauseOrThrow = this.retrier(); ; ) {
      try {
        return await attempt();
      } catch (error) {
        await pauseOrThrow(error);
      }
    }
  }

  /** Gives the function to call with each failure of one piece of work. */
  retrier(): (error: unknown) => Promise<void> {
    let [count, firstAt] = [0, 0];
    return async (error) => {
      if (count++ === 0) firstAt = performance.now();
      // Credentials that have expired may be renewed.
      const mayPass = hasCode(error, Code.UNAVAILABLE) || hasCode(error, Code.UNAUTHENTICATED);
      if (!mayPass || !this.options.shouldRetry?.({ count, firstAt })) throw error;
      await sleep(RETRY_DELAY_MS);
    };
  }

  /** Its signal aborts if the server keeps a transfer waiting. The time between `pause` and `resume` is not the server's. */
  watchdog(): { signal: AbortSignal; pause(): void; resume(): void } {
    const [stall, { stallTimeoutMs }] = [new AbortController(), this.options];
    let timer: NodeJS.Timeout | undefined;
    return {
      signal: stall.signal,
      pause: () => clearTimeout(timer),
      resume: (): void => {
        clearTimeout(timer);
        timer = setTimeout(() => stall.abort(this.noteStall(stallTimeoutMs)), stallTimeoutMs);
      },
    };
  }

  private noteStall(millis: number): HearthError {
    this.client.reconnect();
    return new HearthError(Code.UNAVAILABLE, `${this.client.url} has not answered for ${formatDuration(millis)}`);
  }
}
