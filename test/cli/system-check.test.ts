import { expect, it } from "vitest";
import { checkGlibc } from "../../src/cli/system-check.js";

it("refuses a glibc that is too old for lmdb, and names both versions", () => {
  for (const version of ["2.9", "2.31"])
    expect(() => checkGlibc(version)).toThrow(`glibc ${version}, but Hearth needs 2.34`);
  for (const version of ["2.34", "2.100", "3.0"]) expect(() => checkGlibc(version)).not.toThrow();
});
