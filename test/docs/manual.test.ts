import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, it } from "vitest";
import { REPOSITORY } from "../support/hearth.js";

const read = (path) => readFileSync(join(REPOSITORY, path), "utf8");
const filesIn = (folder, ending) =>
  readdirSync(join(REPOSITORY, folder), { recursive: true })
    .filter((name) => name.endsWith(ending))
    .map((name) => `${folder}/${name}`);
const PAGES = ["README.md", "CONTRIBUTING.md", "examples/README.md", ...filesIn("docs", ".md")];

it("explains only errors that Hearth gives", () => {
  const source = filesIn("src", ".ts").map(read).join("");
  const errors = [...read("docs/troubleshooting.md").matchAll(/^\| `([^`]+)`/gm)].map(([, text]) => text);
  expect(errors.length).toBeGreaterThan(20);
  expect(errors.filter((text) => !source.includes(text))).toEqual([]);
});

it.each(["docs/architecture.md", "CONTRIBUTING.md"])("names only files that exist in %s", (page) => {
  const paths = [...read(page).matchAll(/`([\w-]+\/[\w/.-]+\.ts)`/g)].map(([, path]) => path);
  const exists = (path) => ["", "src"].some((base) => existsSync(join(REPOSITORY, base, path)));
  expect(paths.length).toBeGreaterThan(0);
  expect(paths.filter((path) => !exists(path))).toEqual([]);
});

it("has no broken link", () => {
  const anchorOf = (heading) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, "")
      .replaceAll(" ", "-");
  const leadsSomewhere = (page, link) => {
    const [file, anchor] = link.split("#");
    const target = file ? join(dirname(page), file) : page;
    if (!existsSync(join(REPOSITORY, target))) return false;
    return !anchor || [...read(target).matchAll(/^#+ (.*)/gm)].some(([, heading]) => anchorOf(heading) === anchor);
  };
  const links = PAGES.flatMap((page) =>
    [...read(page).matchAll(/\]\((?!http)([^)]+)\)/g)].map(([, link]) => [page, link]),
  );
  expect(links.filter(([page, link]) => !leadsSomewhere(page, link))).toEqual([]);
});
