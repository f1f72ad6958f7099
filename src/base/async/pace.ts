/** A cache hit takes several turns of the event loop, and waits for one slice in each. */
const SLICE_MS = 0.25;

let slice: { readonly endsAt: number; readonly nextTurn: Promise<void> } | undefined;

/**
 * Lets long runs of cheap synchronous steps share the event loop: await it between steps. All runs together get one
 * slice of each turn. A synchronous lstat costs a fraction of an asynchronous one, so tree walks use those and this.
 */
export function pace(): Promise<void> | undefined {
  if (slice) return performance.now() < slice.endsAt ? undefined : slice.nextTurn;
  const nextTurn = new Promise<void>((resolve) =>
    setImmediate(() => {
      slice = undefined;
      resolve();
    }),
  );
  slice = { endsAt: performance.now() + SLICE_MS, nextTurn };
  return undefined;
}
