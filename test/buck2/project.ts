import { cpSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import { onTestFinished } from "vitest";
import { writeFiles } from "../support/bazel.js";
import { temporaryFolder } from "../support/fixtures.js";
import { REPOSITORY } from "../support/hearth.js";
import { SCRIPTED_WORKER } from "../support/workers.js";

/** A copy of the example with the cases beside it, set up with the lines that the server has printed. */
export class Project {
  private readonly home = temporaryFolder();
  readonly folder = join(this.home, "project");

  constructor(hearth, config = "") {
    cpSync(join(REPOSITORY, "examples/buck2"), this.folder, {
      recursive: true,
      filter: (path) => !/(bzl|buck-out)$/.test(path) || /(rules|prelude)\.bzl$/.test(path),
    });
    cpSync(join(REPOSITORY, "rules/buck2"), this.folder, { recursive: true });
    cpSync(join(import.meta.dirname, "cases"), join(this.folder, "cases"), { recursive: true });
    const [printed] = /\[buck2_re_client\].*?\n\n/s.exec(hearth.stdout);
    writeFiles(this.folder, {
      ".buckconfig.local": `${printed}[case]\nnode = ${process.execPath}\n${config}\n`,
      "cases/scripted-worker.cjs": SCRIPTED_WORKER,
    });
    onTestFinished(() => this.attempt("kill"));
  }

  attempt(...args) {
    return execa("buck2", args, { cwd: this.folder, env: { HOME: this.home }, all: true, reject: false });
  }

  /** Gives its stdout. */
  async run(...args) {
    const { failed, all, stdout } = await this.attempt(...args);
    if (failed) throw new Error(`buck2 ${args.join(" ")} failed:\n${all}`);
    return stdout;
  }

  pathOf(target, ...flags) {
    return this.run("build", target, "--show-full-simple-output", ...flags);
  }

  async outputOf(target, ...flags) {
    return readFileSync(await this.pathOf(target, ...flags), "utf8");
  }
}
