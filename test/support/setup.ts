import fc from "fast-check";
import { expect } from "vitest";

// The same cases on every run, unless SEED asks for others.
fc.configureGlobal({ seed: Number(process.env.SEED ?? 20260101) });

// On its own, toMatchObject lets a RegExp stand for any value at all. This makes it stand for matching text.
expect.addEqualityTesters([
  (actual, expected) => (expected instanceof RegExp ? typeof actual === "string" && expected.test(actual) : undefined),
]);
