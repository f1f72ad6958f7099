import { randomUUID } from "node:crypto";
import { KiB } from "../base/units.js";
import type { ActionId } from "../reapi/action-id.js";
import { digestKey } from "../reapi/digest.js";
import type { hearthV1 } from "../reapi/wire/messages.js";

/** Of each stream, in one reply. Replies may pass through Redis. */
export const MAX_LIVE_LOG_BYTES: number = 256 * KiB;

export type LogCursor = hearthV1.LogCursor.$Properties;
export type LiveLog = hearthV1.LiveLog.$Properties;

/** A stream that is still being written. */
export interface GrowingLog {
  size(): number;
  /** Gives less if the start of the range is no longer kept. */
  read(start: number, end: number): Buffer;
}

interface Run {
  readonly id: string;
  /** A worker has none: its stdout is the protocol's. */
  readonly stdout?: GrowingLog;
  readonly stderr: GrowingLog;
}

export function liveLogKey({ instanceName, actionDigest }: ActionId): string {
  return `${digestKey(actionDigest)} ${instanceName}`;
}

/** The logs of the commands that an executor is running. */
export class LiveLogs {
  /** An action that is not to be cached can run several times at once. */
  private readonly runs = new Map<string, Set<Run>>();

  /** They can be read until `work` settles. */
  async during<Result>(action: ActionId, logs: Omit<Run, "id">, work: Promise<Result>): Promise<Result> {
    const [key, run] = [liveLogKey(action), { id: randomUUID(), ...logs }];
    const runs = this.runs.get(key) ?? new Set();
    this.runs.set(key, runs.add(run));
    try {
      return await work;
    } finally {
      runs.delete(run);
      if (runs.size === 0) this.runs.delete(key);
    }
  }

  read(key: string, cursor: LogCursor): LiveLog | undefined {
    const runs = [...(this.runs.get(key) ?? [])];
    const run = runs.find(({ id }) => id === cursor.run) ?? runs[0];
    if (!run) return undefined;
    const from: LogCursor = !cursor.run || cursor.run === run.id ? cursor : {};
    const [stdout, stderr] = [
      readFrom(run.stdout, from.stdoutOffset ?? 0),
      readFrom(run.stderr, from.stderrOffset ?? 0),
    ];
    const next = { run: run.id, stdoutOffset: stdout.end, stderrOffset: stderr.end };
    return { stdout: stdout.bytes, stderr: stderr.bytes, next, isWorker: !run.stdout };
  }
}

function readFrom(log: GrowingLog | undefined, offset: number): { bytes?: Buffer; end: number } {
  const size = log?.size() ?? 0;
  const start = offset < 0 ? Math.max(size + offset, 0) : Math.min(offset, size);
  const end = Math.min(start + MAX_LIVE_LOG_BYTES, size);
  return log ? { bytes: log.read(start, end), end } : { end };
}
