/**
 * Maps with bounded concurrency. After a failure it starts nothing more and, unlike p-map or
 * Promise.all, waits for what is under way: callers then close the folders that the work uses.
 */
export async function mapSettling<Item, Result>(
  items: readonly Item[],
  map: (item: Item) => Promise<Result>,
  concurrency: number,
): Promise<Result[]> {
  const results = new Array<Result>(items.length);
  const pending = items.entries();
  const failures: unknown[] = [];
  const drain = async (): Promise<void> => {
    for (const [index, item] of pending) {
      if (failures.length > 0) return;
      try {
        results[index] = await map(item);
      } catch (error) {
        failures.push(error);
      }
    }
  };
  await Promise.all(Array.from({ length: Math.min(concurrency, items.length) }, drain));
  if (failures.length > 0) throw failures[0];
  return results;
}
