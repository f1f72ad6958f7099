export type Outcome =
  { readonly succeededInMs: number } | { readonly timedOutAfterMs: number } | { readonly failed: true };

/** How the earlier runs of one command went. It is a stored format. */
export interface ActionStats {
  /** By size class, the oldest first. */
  readonly outcomes: Readonly<Record<string, readonly Outcome[]>>;
  /** When it last failed even on the largest class. */
  readonly lastFailureMs?: number | undefined;
}

export const NO_STATS: ActionStats = { outcomes: {} };

export function withOutcome(stats: ActionStats, sizeClass: number, outcome: Outcome, historySize: number): ActionStats {
  const history = [...(stats.outcomes[sizeClass] ?? []), outcome].slice(-historySize);
  return { ...stats, outcomes: { ...stats.outcomes, [sizeClass]: history } };
}
