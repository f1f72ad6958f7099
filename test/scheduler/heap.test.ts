import fc from "fast-check";
import { expect, it } from "vitest";
import { Heap } from "../../src/scheduler/dispatch/heap.js";

it("always has the least item on top, through any puts, moves and removals", () => {
  const steps = fc.array(fc.tuple(fc.boolean(), fc.nat(30), fc.integer({ min: -50, max: 50 })), {
    maxLength: 300,
    size: "max",
  });
  fc.assert(
    fc.property(steps, (script) => {
      const ranks = new Map<number, number>();
      const heap = new Heap<number>((left, right) => ranks.get(left) < ranks.get(right));
      for (const [remove, item, rank] of script) {
        if (remove) {
          expect(heap.remove(item)).toBe(ranks.delete(item));
        } else {
          ranks.set(item, rank);
          heap.put(item);
        }
        expect([heap.size, ranks.get(heap.peek()) ?? Number.POSITIVE_INFINITY]).toEqual([
          ranks.size,
          Math.min(...ranks.values()),
        ]);
      }
    }),
    { numRuns: 50 },
  );
});
