/** The same cases on every run, unless SEED asks for others. */
export const SEED = Number(process.env.SEED ?? 20260101);

/** Numbers from 0 up to 1, the same for the same seed (Park and Miller's generator). */
export function seededRandom(seed: number): () => number {
  let state = seed;
  return () => {
    state = (state * 48_271) % 2_147_483_647;
    return state / 2_147_483_647;
  };
}
