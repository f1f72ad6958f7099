import { createHash } from "node:crypto";
import { KiB } from "../../base/units.js";

/** These give about one false match in a thousand. The layout is a stored format. */
const [BITS_PER_PATH, PROBES] = [14, 10];
const [MIN_BYTES, MAX_BYTES] = [32, 64 * KiB];

export function bloomFilterOf(paths: ReadonlySet<string>): Buffer {
  const filter = Buffer.alloc(Math.min(Math.max(Math.ceil((paths.size * BITS_PER_PATH) / 8), MIN_BYTES), MAX_BYTES));
  for (const path of paths)
    for (const bit of bitsOf(path, filter)) filter[bit >> 3] = (filter[bit >> 3] ?? 0) | (1 << (bit & 7));
  return filter;
}

export function mayHold(filter: Uint8Array, path: string): boolean {
  return bitsOf(path, filter).every((bit) => (filter[bit >> 3] ?? 0) & (1 << (bit & 7)));
}

function bitsOf(path: string, filter: Uint8Array): number[] {
  const hash = createHash("sha512").update(path).digest();
  return Array.from({ length: PROBES }, (_, probe) => hash.readUInt32LE(4 * probe) % (8 * filter.length));
}
