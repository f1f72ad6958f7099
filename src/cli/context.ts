import { pino } from "pino";
import pretty from "pino-pretty";
import type { Log } from "../base/log.js";
import type { Config } from "../config/schema.js";

/** What every part is wired with. */
export interface Context {
  readonly config: Config;
  readonly log: Log;
  /** Runs at shutdown, or if a later part fails to start. The last added runs first. */
  onStop(stop: () => unknown): void;
}

/** Runs a command, and then stops the parts that it started. */
export async function withContext<Result>(config: Config, run: (context: Context) => Promise<Result>): Promise<Result> {
  const log = createLog(config.logLevel);
  const stops: (() => unknown)[] = [];
  try {
    return await run({ config, log, onStop: (stop) => stops.push(stop) });
  } finally {
    for (const stop of stops.reverse()) {
      await Promise.resolve()
        .then(stop)
        .catch((error: unknown) => log.error({ err: error }, "a part failed to stop"));
    }
  }
}

/** JSON lines for a collector, and plain lines for a person. */
function createLog(level: Config["logLevel"]): Log {
  const destination = process.stderr.isTTY
    ? pretty({ destination: 2, sync: true, singleLine: true })
    : pino.destination({ dest: 2, sync: true });
  return pino({ level, base: undefined, formatters: { level: (label) => ({ level: label }) } }, destination);
}
