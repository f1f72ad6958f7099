/** Differences below this are noise, so all tools that start faster are evicted least recently used first. */
const NEGLIGIBLE_WARM_UP_MS = 1000;

export interface EvictionCandidate {
  readonly warmUpMs: number;
  readonly idleMs: number;
}

/** The worker whose loss costs least: quick to warm again, and long unused. */
export function cheapestToLose<Candidate extends EvictionCandidate>(
  candidates: readonly Candidate[],
): Candidate | undefined {
  const worth = ({ warmUpMs, idleMs }: Candidate): number => Math.max(warmUpMs, NEGLIGIBLE_WARM_UP_MS) / (idleMs + 1);
  return candidates.toSorted((left, right) => worth(left) - worth(right))[0];
}
