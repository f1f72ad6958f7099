import { pino } from "pino";
import pretty from "pino-pretty";
import type { Config } from "../config/schema.js";
import { Deferred } from "../reapi/deferred.js";
import type { Log } from "../reapi/log.js";

/** What every part is wired with. */
export interface Context {
  readonly config: Config;
  readonly log: Log;
  /** Runs at shutdown, or if a later part fails to start. The last added runs first. */
  onStop(stop: () => unknown): void;
}

/** Starts a long-running command, and stops it in order on SIGINT or SIGTERM. A second signal ends it at once. */
export async function runUntilSignalled(config: Config, start: (context: Context) => Promise<void>): Promise<never> {
  const log = createLog(config.logLevel);
  const stops: (() => unknown)[] = [];
  const signalled = new Deferred<void>();
  let signalledAt: number | undefined;
  for (const name of ["SIGINT", "SIGTERM", "SIGHUP"]) {
    process.on(name, () => {
      // npm passes on the Ctrl-C that the terminal has already delivered, so one press can arrive twice.
      if (signalledAt !== undefined && performance.now() - signalledAt > 500) process.exit(1);
      signalledAt ??= performance.now();
      signalled.resolve();
    });
  }
  // A background failure must not take the actions under way with it.
  process.on("unhandledRejection", (error) => log.error({ err: error }, "a background task failed"));

  try {
    await start({ config, log, onStop: (stop) => stops.push(stop) });
    await signalled.promise;
    log.info({}, "shutting down");
  } finally {
    for (const stop of stops.reverse()) {
      await Promise.resolve()
        .then(stop)
        .catch((error: unknown) => log.error({ err: error }, "a part failed to stop"));
    }
  }
  process.exit(0);
}

/** JSON lines for a collector, and plain lines for a person. */
function createLog(level: Config["logLevel"]): Log {
  const destination = process.stderr.isTTY
    ? pretty({ destination: 2, sync: true, singleLine: true })
    : pino.destination({ dest: 2, sync: true });
  return pino({ level, base: undefined, formatters: { level: (label) => ({ level: label }) } }, destination);
}
