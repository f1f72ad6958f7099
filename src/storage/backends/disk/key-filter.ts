import { setImmediate } from "node:timers/promises";

/** In 4 MiB, a million keys leave one absent key in 300 to be looked up, and four million one in 20. */
const BITS = 2 ** 25;
const MAX_KEYS = 8_000_000;
const KEYS_PER_STEP = 250;
/** Keys end in a hash. */
const HASHED_LENGTH = 12;

export interface KeySource {
  count(): number;
  /** In their order. */
  keysAfter(key: string, limit: number): readonly string[];
}

/** A Bloom filter of an index's keys, which spares most look-ups of absent ones. It is built in the background. */
export class KeyFilter {
  private readonly words = new Int32Array(BITS / 32);
  private isComplete = false;
  private building: Promise<void> | undefined;
  private isClosed = false;
  private added = 0;

  constructor(private readonly source: KeySource) {
    this.rebuild();
  }

  mayHave(key: string): boolean {
    if (!this.isComplete) return true;
    const first = hashOf(key);
    return this.hasBit(first) && this.hasBit(mix(first));
  }

  /** Call once `keysAfter` would give it, and before anyone is told that it is there. */
  add(key: string): void {
    this.setBits(key);
    // The keys that have gone meanwhile still have their bits.
    if (++this.added > MAX_KEYS / 2) this.rebuild();
  }

  async close(): Promise<void> {
    this.isClosed = true;
    await this.building;
  }

  private rebuild(): void {
    if (this.building) return;
    [this.isComplete, this.added] = [false, 0];
    if (this.source.count() > MAX_KEYS) return;
    this.words.fill(0);
    // If the index cannot be read, each look-up will say so.
    this.building = this.scan()
      .catch(() => {})
      .finally(() => {
        this.building = undefined;
      });
  }

  private async scan(): Promise<void> {
    for (let last = ""; !this.isClosed && !this.isComplete; await setImmediate()) {
      const keys = this.source.keysAfter(last, KEYS_PER_STEP);
      for (const key of keys) this.setBits(key);
      last = keys.at(-1) ?? last;
      this.isComplete = keys.length === 0;
    }
  }

  private setBits(key: string): void {
    const first = hashOf(key);
    for (const hash of [first, mix(first)]) this.words[wordOf(hash)] = (this.words[wordOf(hash)] ?? 0) | (1 << hash);
  }

  private hasBit(hash: number): boolean {
    return ((this.words[wordOf(hash)] ?? 0) & (1 << hash)) !== 0;
  }
}

/** A shift takes the five lowest bits of the same hash. */
function wordOf(hash: number): number {
  return (hash & (BITS - 1)) >>> 5;
}

function hashOf(key: string): number {
  let hash = 0;
  for (let index = Math.max(key.length - HASHED_LENGTH, 0); index < key.length; index++)
    hash = Math.imul(hash ^ key.charCodeAt(index), 0x01000193);
  return mix(hash);
}

function mix(value: number): number {
  const spread = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  return spread ^ (spread >>> 13);
}
