import { readdirSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import { beforeAll, expect, it } from "vitest";
import { writeFiles } from "../support/bazel.js";
import { startHearth } from "../support/fixtures.js";
import { Project } from "./project.js";

const OWN_PLATFORM = "[build]\nexecution_platforms = root//cases:executors";

beforeAll(async () => {
  const { failed } = await execa("buck2", ["--version"], { reject: false });
  if (failed) throw new Error("These tests need real Buck2, but no `buck2` on the PATH runs. See docs/buck2.md.");
});

async function open(config = {}, buckconfig = "") {
  const hearth = await startHearth({ config });
  return { hearth, project: new Project(hearth, buckconfig) };
}

const lastBuild = async (hearth) => hearth.api(`invocations/${(await hearth.api("invocations")).builds[0].id}`);

it("runs the example's Java program, compiled on a warm worker, and again after an edit", async () => {
  const { hearth, project } = await open();
  expect(await project.run("run", "//app:app")).toBe("Hello from Hearth");
  expect(await hearth.pools()).toMatchObject([{ tool: "JavacWorker.java", requests: 3, warmRequests: 2 }]);
  expect(await lastBuild(hearth)).toMatchObject({ status: "ended", criticalPath: [{}, {}, {}] });

  const names = readFileSync(join(project.folder, "app/Names.java"), "utf8");
  writeFiles(project.folder, { "app/Names.java": names.replace("Hearth", "a warm javac") });
  expect(await project.run("run", "//app:app")).toBe("Hello from a warm javac");
  writeFiles(project.folder, { "app/Names.java": "class Broken {" });
  expect((await project.attempt("build", "//app:app")).all).toContain("reached end of file");
  expect([await project.outputOf("//:first"), await project.outputOf("//:second")]).toEqual(["HELLO\n", "AGAIN\n"]);
});

it.each(["output_paths", "compatibility", "strict"])(
  "gets files, folders and links with remote_output_paths = %s",
  async (mode) => {
    const { project } = await open({}, `output_paths = ${mode}\n${OWN_PLATFORM}`);
    expect(await project.outputOf("//cases:through_link")).toBe("text\ntext\n");
    expect(await project.outputOf("//cases:listing")).toBe("d empty\nd sub\nf sub/é\nl link\n");
    expect(await project.outputOf("//cases:scratch")).toBe("scratch\n");
  },
);

it.each(["sha256", "blake3"])("moves large and many files with %s", async (defaultDigestFunction) => {
  const { project } = await open({ defaultDigestFunction });
  writeFiles(project.folder, {
    "app/Main.java": `${readFileSync(join(project.folder, "app/Main.java"))}${" ".repeat(3_000_000)}`,
  });
  expect(await project.run("run", "//app:app")).toBe("Hello from Hearth");
  expect((await project.outputOf("//cases:large")).length).toBe(30_000_000);
  expect(readdirSync(await project.pathOf("//cases:many_files"))).toHaveLength(25_000);
});

it("names the setting when Buck2 uses BLAKE3 and the server does not expect it", async () => {
  const { project } = await open({}, "[buck2]\ndigest_algorithms = BLAKE3");
  expect((await project.attempt("build", "//cases:text")).all).toContain("defaultDigestFunction: blake3");
});

it("keeps one worker for scratch folders, content-based paths and per-action files", async () => {
  const { project } = await open({ workers: { perActionFiles: ["ACTION_METADATA"] } });
  const both = async (name) => [await project.outputOf(`//cases:${name}1`), await project.outputOf(`//cases:${name}2`)];
  expect(await both("scratch")).toEqual(["1,.hearth-scratch,0", "2,.hearth-scratch,0"]);
  expect(await both("content")).toEqual(["3 of 1", "4 of 2"]);
  expect(await both("metadata")).toEqual([/^1\{.*metadata1/s, /^2\{.*metadata2/s]);
});

it("says why an action failed, on the console and on the build's page", async () => {
  const { hearth, project } = await open({}, OWN_PLATFORM);
  for (const [target, text, ...flags] of [
    ["fails", "the reason"],
    ["crashes", "139"],
    ["left_out", "hidden = worker[WorkerInfo].exe"],
    ["worker_fails", "the worker says why"],
    ["worker_dies", "its last words"],
    ["text", "no executor offers", "-c", "case.round=unmatched"],
  ]) {
    expect((await project.attempt("build", `//cases:${target}`, ...flags)).all).toContain(text);
    const build = await lastBuild(hearth);
    expect([build.status, JSON.stringify(build.errors)], target).toEqual(["failed", expect.stringContaining(text)]);
  }
  expect(await project.outputOf("//cases:cured")).toBe("1");
});

it("runs tests", async () => {
  const { project } = await open();
  expect((await project.attempt("test", "//cases:green")).exitCode).toBe(0);
  expect(await project.attempt("test", "//cases:red")).toMatchObject({ failed: true, all: /the test says why/ });
});

it("says that an evicted input needs `buck2 kill`, which helps", async () => {
  const { hearth, project } = await open();
  await project.run("build", "//cases:large", "--materializations=none");
  await hearth.dispose();
  await startHearth({ port: hearth.port });
  expect((await project.attempt("build", "//cases:size")).all).toContain("buck2 kill");
  await project.run("kill");
  expect(await project.outputOf("//cases:size")).toBe("30000000\n");
});

it("gives select() the host's constraints under Buck2's own prelude, or those that it is given", async () => {
  const { project } = await open();
  for (const path of ["prelude", ".buckconfig", "BUCK"]) rmSync(join(project.folder, path), { recursive: true });
  await project.run("init", "--allow-dirty", ".");
  const config = readFileSync(join(project.folder, ".buckconfig"), "utf8");
  const targets = (constraints) => `load(":hearth.bzl", "hearth_platform", "persistent_worker")
load(":rules.bzl", "shout", "source_file")
hearth_platform(name = "hearth", ${constraints})
source_file(name = "script", src = "shout.py")
persistent_worker(name = "worker", command = select({"prelude//os:linux": ["python3", "$(location :script)"]}))
shout(name = "first", text = "hello")
`;
  writeFiles(project.folder, {
    ".buckconfig": `${config}\n[build]\nexecution_platforms = root//:hearth\n`,
    BUCK: targets(""),
  });
  expect(await project.outputOf("//:first")).toBe("HELLO\n");
  writeFiles(project.folder, { BUCK: targets(`constraints = ["prelude//os:macos"]`) });
  expect(await project.attempt("build", "//:first")).toMatchObject({ failed: true, all: /os:linux/ });
});
