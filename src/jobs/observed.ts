/** The paths of an input root that an action has learnt something of. See hearth.v1.ObservedInputs. */
export interface Observed {
  readonly lookups: readonly string[];
  readonly listings: readonly string[];
  readonly contents: readonly string[];
}
