export type Target = { readonly atLeast: number } | { readonly atMost: number };

export function median(values: readonly number[]): number {
  return values.toSorted((left, right) => left - right)[values.length >> 1] ?? Number.NaN;
}

export async function repeat<Value>(count: number, measure: (round: number) => Promise<Value>): Promise<Value[]> {
  const values: Value[] = [];
  for (let round = 0; round < count; round++) values.push(await measure(round));
  return values;
}

export async function millisOf(run: () => Promise<unknown>): Promise<number> {
  const start = performance.now();
  await run();
  return performance.now() - start;
}

export function figure(name: string, value: number, unit: string): void {
  console.log(`  ${name.padEnd(64)} ${Number(value.toPrecision(3))} ${unit}`);
}

/** A miss is reported and no more: times depend on the machine. */
export function ratio(name: string, value: number, target?: Target): void {
  if (!target) return figure(name, value, "x");
  const [met, wording] =
    "atLeast" in target
      ? [value >= target.atLeast, `at least ${target.atLeast}`]
      : [value <= target.atMost, `at most ${target.atMost}`];
  return figure(name, value, `x  (target: ${wording}; ${met ? "met" : "MISSED"})`);
}

export async function using<Resource extends { dispose(): Promise<void> }, Result>(
  opening: Resource | Promise<Resource>,
  use: (resource: Resource) => Promise<Result>,
): Promise<Result> {
  const resource = await opening;
  return use(resource).finally(() => resource.dispose());
}
