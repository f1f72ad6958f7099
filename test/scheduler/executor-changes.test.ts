import fc from "fast-check";
import { expect, it } from "vitest";
import { changeBetween, withChange } from "../../src/scheduler/executors/executor-changes.js";

const warmKey = fc.record({
  affinity: fc.constantFrom(..."abcde"),
  capacity: fc.integer({ min: 1, max: 3 }),
  warmUpMs: fc.constantFrom(0, 100, 4000),
  requestMs: fc.constantFrom(0, 10, 500),
});
const record = fc.record({
  id: fc.constant("one"),
  slots: fc.nat(2),
  busySlots: fc.nat(2),
  isDraining: fc.boolean(),
  isBenched: fc.boolean(),
  warmKeys: fc.uniqueArray(warmKey, { selector: ({ affinity }) => affinity }),
});

it("keeps another server's copy of an executor equal to it, and says nothing if nothing has changed", () => {
  fc.assert(
    fc.property(fc.array(record, { minLength: 1 }), (history) => {
      let copy: Parameters<typeof withChange>[0];
      for (const now of history) {
        const change = changeBetween(copy, now);
        if (change) copy = withChange(copy, JSON.parse(JSON.stringify(change)));
        expect({ ...copy, warmKeys: new Set(copy.warmKeys) }).toEqual({ ...now, warmKeys: new Set(now.warmKeys) });
        expect(changeBetween(copy, now)).toBeUndefined();
      }
    }),
  );
});
