import fc from "fast-check";
import { expect } from "vitest";
import { SEED } from "./seed.js";

fc.configureGlobal({ seed: SEED });

// On its own, toMatchObject lets a RegExp stand for any value at all. This makes it stand for matching text.
expect.addEqualityTesters([
  (actual, expected) => (expected instanceof RegExp ? typeof actual === "string" && expected.test(actual) : undefined),
]);
