import fc from "fast-check";

/** FUZZ multiplies the number of cases. */
export function cases(count: number) {
  return { numRuns: count * Number(process.env.FUZZ ?? 1) };
}

const BYTES_THAT_MATTER = [0, 1, 0x0a, 0x0d, 0x22, 0x2e, 0x2f, 0x40, 0x5c, 0x7b, 0x7d, 0x7f, 0x80, 0xff];
const byte = fc.oneof(fc.constantFrom(...BYTES_THAT_MATTER), fc.nat(255));
const edit = fc.record({
  at: fc.nat(),
  drop: fc.constantFrom(0, 1, 1, 1, 5, 1e6),
  insert: fc.array(byte, { maxLength: 3 }),
});

/** A function that replaces, inserts, drops or cuts off bytes in a few places. */
export const byteDamage = fc.array(edit, { minLength: 1, maxLength: 4 }).map(
  (edits) => (original: Uint8Array) =>
    edits.reduce((bytes, { at, drop, insert }) => {
      const start = at % (bytes.length + 1);
      return Buffer.concat([bytes.subarray(0, start), Buffer.from(insert), bytes.subarray(start + drop)]);
    }, Buffer.from(original)),
);

/** A function that replaces one value, at any depth, of a JSON text. */
export const valueDamage = fc
  .tuple(
    fc.nat(),
    fc.oneof(fc.jsonValue({ maxDepth: 2 }), fc.constantFrom(-1, 2, 1e300, "", "../..", "__proto__", undefined)),
  )
  .map(([place, replacement]) => (original: Uint8Array) => {
    let count = 0;
    JSON.parse(`${Buffer.from(original)}`, (_, value) => ++count && value);
    let index = 0;
    const damaged = JSON.parse(`${Buffer.from(original)}`, (_, value) =>
      index++ === place % count ? replacement : value,
    );
    return Buffer.from(JSON.stringify(damaged) ?? "");
  });
