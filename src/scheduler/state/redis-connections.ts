import { Redis } from "ioredis";
import { failedPrecondition, messageOf } from "../../base/errors.js";
import type { Log } from "../../base/log.js";

/** A command waits this long for Redis to come back, so that a quick restart costs clients nothing. */
const COMMAND_TIMEOUT_MS = 10_000;

export interface RedisOptions {
  readonly url: string;
  /** Keeps the farms that share one Redis apart. */
  readonly prefix: string;
  readonly log: Log;
}

/** Connections to one Redis that come back by themselves. */
export class RedisConnections {
  /** The URL may hold a password, so messages name only this. */
  readonly host: string;
  private readonly open: Redis[] = [];

  constructor(private readonly options: RedisOptions) {
    this.host = URL.parse(options.url)?.host ?? "its URL";
  }

  /** Starts each key and channel. It names the database, since channels are common to all of them. */
  get namespace(): string {
    return `${this.options.prefix}:${this.open[0]?.options.db ?? 0}`;
  }

  async connect(): Promise<Redis> {
    const redis = new Redis(this.options.url, {
      lazyConnect: true,
      commandTimeout: COMMAND_TIMEOUT_MS,
      maxRetriesPerRequest: 20,
      autoResubscribe: false,
      retryStrategy: (attempt: number): number => Math.min(attempt * 100, 1000),
    });
    let lastError: unknown;
    redis.on("error", (error) => {
      if (lastError === undefined && this.open[0] === redis)
        this.options.log.warn({ error: messageOf(error) }, `lost Redis at ${this.host}`);
      lastError = error;
    });
    redis.on("ready", () => {
      lastError = undefined;
    });
    await redis.connect().catch((error: unknown) => {
      redis.disconnect();
      throw failedPrecondition(`cannot reach Redis at ${this.host}: ${messageOf(lastError ?? error)}`);
    });
    this.open.push(redis);
    return redis;
  }

  close(): void {
    for (const redis of this.open) redis.disconnect();
  }
}
