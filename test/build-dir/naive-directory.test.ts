import * as fs from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect, it, onTestFinished, vi } from "vitest";
import { openNaiveDirectories } from "../../src/build-dir/naive/naive-directories.js";
import { Trash } from "../../src/build-dir/naive/trash.js";
import { blobKey, digestOf } from "../../src/reapi/digest.js";
import { SHA256 } from "../../src/reapi/digest-function.js";
import { openStores, quietLog, temporaryFolder } from "../support/fixtures.js";
import { arbitraryFiles, expectedListing, listTree } from "../support/trees.js";

const signal = new AbortController().signal;

async function setUp() {
  const [stores, folder] = [await openStores(), temporaryFolder()];
  const trash = await Trash.open(join(folder, "trash"), quietLog);
  onTestFinished(() => trash.emptied());
  return { ...stores, trash, folder, source: openNaiveDirectories(folder, { ...stores, trash }) };
}

const VANDALISM = [
  (path) => fs.rmSync(path, { recursive: true }),
  (path) => fs.chmodSync(path, 0o700),
  (path) => fs.renameSync(path, `${path}-moved`),
  (path) => fs.mkdirSync(join(path, "stray")),
  (path) => fs.writeFileSync(`${path}-stray`, ""),
  (path) => {
    const { size, atime, mtime } = fs.statSync(path);
    fs.writeFileSync(path, "!".repeat(size));
    fs.utimesSync(path, atime, mtime);
  },
];

it("shows exactly each tree in turn, whatever was done to the one before", async () => {
  const { source, upload } = await setUp();
  const damage = fc.array(fc.tuple(fc.nat(), fc.constantFrom(...VANDALISM)), { maxLength: 4 });
  const round = fc.record({ files: arbitraryFiles, repeat: fc.boolean(), damage });
  await fc.assert(
    fc.asyncProperty(fc.array(round, { minLength: 2, maxLength: 6 }), async (rounds) => {
      const directory = await source.create("worker");
      let files = {};
      for (const next of rounds) {
        if (!next.repeat) files = next.files;
        await directory.stage(await upload(files), signal);
        expect(listTree(directory.path)).toEqual(expectedListing(files));
        const paths = Object.keys(expectedListing(files));
        for (const [index, vandalise] of paths.length > 0 ? next.damage : []) {
          try {
            vandalise(join(directory.path, paths[index % paths.length]));
          } catch {
            // Not every kind of damage fits every kind of node.
          }
        }
      }
      await directory.dispose();
    }),
    { numRuns: 60 },
  );
});

it("leaves alone what two trees share, and gives a changed file a new time", async () => {
  const { source, upload } = await setUp();
  const directory = await source.create("worker");
  const stamps = () =>
    ["same/file", "mixed/same", "mixed/changed"].map((path) => fs.statSync(join(directory.path, path)).mtimeMs);
  await directory.stage(await upload({ "same/file": "1", "mixed/same": "2", "mixed/changed": "3" }), signal);
  const before = stamps();
  await directory.stage(await upload({ "same/file": "1", "mixed/same": "2", "mixed/changed": "4" }), signal);
  expect(stamps().map((time, index) => time === before[index])).toEqual([true, true, false]);
});

it("reads a blob once, at however many paths it stands", async () => {
  const { blobs, upload, folder, ...parts } = await setUp();
  const read = vi.spyOn(blobs, "read");
  const files = Object.fromEntries(Array.from({ length: 300 }, (_, index) => [`d${index % 7}/f${index}`, "the same"]));
  const directory = await openNaiveDirectories(folder, { ...parts, blobs }).create("one-shot");
  await directory.stage(await upload(files), signal);
  expect(listTree(directory.path)).toEqual(expectedListing(files));
  expect(read.mock.calls.filter(([{ size }]) => size === "the same".length)).toHaveLength(1);
});

it("names all the blobs that were evicted, and stages once they are back", async () => {
  const { source, upload, disk } = await setUp();
  const [directory, files] = [await source.create("worker"), { a: "lost one", "d/b": "lost two", c: "kept" }];
  const root = await upload(files);
  const lost = ["lost two", "lost one"].map((text) => digestOf(SHA256, Buffer.from(text)));
  for (const digest of lost) await disk.remove(blobKey(digest));
  await expect(directory.stage(root, signal)).rejects.toMatchObject({ missing: lost });
  await directory.stage(await upload(files), signal);
  expect(listTree(directory.path)).toEqual(expectedListing(files));
});

it("empties the trash that a crash left", async () => {
  const folder = temporaryFolder();
  fs.mkdirSync(join(folder, "17/a/b"), { recursive: true });
  fs.writeFileSync(join(folder, "17/a/b/file"), "");
  fs.chmodSync(join(folder, "17/a"), 0);
  await (await Trash.open(folder, quietLog)).emptied();
  expect(fs.readdirSync(folder)).toEqual([]);
});
