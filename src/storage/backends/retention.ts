import { Code, HearthError } from "../../base/errors.js";
import type { Log } from "../../base/log.js";
import { formatBytes, formatDuration } from "../../base/units.js";

const WARNING_INTERVAL_MS = 600_000;

/** When a store evicts. It always takes what was least recently used. */
export interface Retention {
  readonly maxBytes: number;
  readonly maxCount?: number | undefined;
  /** Since the last use. */
  readonly maxAgeMs?: number | undefined;
  /** Once over a limit, it evicts down to this share of it. */
  readonly lowWatermark: number;
  /** How long clients trust that a blob is still there. */
  readonly assumedAgeMs: number;
}

/** The keys that must not be evicted now. */
export type NeededKeys = () => Promise<{ has(key: string): boolean }>;

/** How often to look for entries that are too old, and at most how late a renewal may be recorded. */
export function ageCheckIntervalMs({ maxAgeMs = Number.POSITIVE_INFINITY }: Retention): number {
  return Math.min(maxAgeMs / 4, 60_000);
}

export function noRoom({ maxBytes }: Retention): HearthError {
  return new HearthError(
    Code.RESOURCE_EXHAUSTED,
    `uploads and actions under way need the whole cache of ${formatBytes(maxBytes)}. Retry, or raise --max-cache-size.`,
  );
}

/** Gives a function to call with the idle time of what was evicted for room. Buck2 fails builds on such losses. */
export function youngEvictionWarner(retention: Retention, log: Log): (idleMs: number) => void {
  let warnedAt = Number.NEGATIVE_INFINITY;
  return (idleMs) => {
    if (idleMs >= retention.assumedAgeMs || performance.now() - warnedAt < WARNING_INTERVAL_MS) return;
    warnedAt = performance.now();
    const [idle, assumed] = [formatDuration(idleMs), formatDuration(retention.assumedAgeMs)];
    log.warn(
      { maxSize: formatBytes(retention.maxBytes) },
      `the cache is too small: it evicted a blob last used ${idle} ago, but clients count on ${assumed}`,
    );
  };
}
