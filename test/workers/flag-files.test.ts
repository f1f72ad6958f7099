import fc from "fast-check";
import { expect, it } from "vitest";
import { expandFlagFiles, splitArguments } from "../../src/workers/planning/flag-files.js";

const expand = (args, files) =>
  expandFlagFiles(args, async (path) => (path in files ? Buffer.from(files[path]) : undefined));

it("gives flag files to the request from any position, and the rest to the process in order", () => {
  expect(splitArguments(["a", "@x", "-b", "--flagfile=y", "-flagfile=z", "c@d", "@@e"])).toEqual({
    startup: ["a", "-b", "c@d"],
    flagFiles: ["@x", "--flagfile=y", "-flagfile=z", "@@e"],
  });
});

it("expands recursively, and passes escapes, labels and flagfile= forms unchanged", async () => {
  const files = { outer: "1\n@inner\n@@kept\n@repo//label\n@inner", inner: " 'two' \n\n" };
  const expanded = ["1", " 'two' ", "", "@@kept", "@repo//label", " 'two' ", "", "--flagfile=outer"];
  expect(await expand(["@outer", "--flagfile=outer"], files)).toEqual(expanded);
});

it("gives back any lines under any line ending", async () => {
  const line = fc.string({ unit: "grapheme" }).filter((text) => !/^@|[\r\n]/.test(text));
  await fc.assert(
    fc.asyncProperty(fc.array(line), fc.constantFrom("\n", "\r\n", "\r"), async (lines, ending) => {
      expect(await expand(["@f"], { f: lines.map((text) => text + ending).join("") })).toEqual(lines);
    }),
  );
});

it.each([
  [{}, /"f" is not among/],
  [{ f: "@g", g: "@f" }, /includes itself/],
  [{ f: Buffer.from([0xff]) }, /not UTF-8/],
  [{ f: "@g\n".repeat(200), g: "@h\n".repeat(200), h: "" }, /more than 10000/],
])("refuses bad flag files, case %#", async (files, message) => {
  await expect(expand(["@f"], files)).rejects.toThrow(message);
});
