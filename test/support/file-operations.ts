import { readFileSync } from "node:fs";
import fc from "fast-check";

export const FILE_OPERATIONS = readFileSync(new URL("file-operations.py", import.meta.url), "utf8");
const PORTABLE = [...FILE_OPERATIONS.matchAll(/^ {4}"(\w+)":/gm)].map(([, name]) => name);

/** One step for that script, on paths made of these names. `more` are operations to add, or to make more likely. */
export function arbitraryOperation(names: string[], more: string[]) {
  const path = fc.array(fc.constantFrom(...names), { minLength: 1, maxLength: 2 }).map((parts) => parts.join("/"));
  return fc.tuple(fc.constantFrom(...PORTABLE, ...more), path, path, fc.nat(30_000), fc.nat(20_000));
}
