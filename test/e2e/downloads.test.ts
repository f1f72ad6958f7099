import { join } from "node:path";
import { expect, it, onTestFinished } from "vitest";
import { Workspace, writeFiles } from "../support/bazel.js";
import { wireDigestOf } from "../support/client.js";
import { startHearth } from "../support/fixtures.js";
import { Site } from "../support/site.js";

const RULE = `def _fetch(ctx):
    ctx.download(ctx.attr.urls, "file", sha256 = ctx.attr.sha256)
    ctx.file("BUILD", 'exports_files(["file"])')

fetch = repository_rule(_fetch, attrs = {"urls": attr.string_list(), "sha256": attr.string()})
`;

it("downloads for Bazel once, so that it builds with the site turned off, and fails a build whose download fails", async () => {
  const site = await Site.start();
  onTestFinished(() => site.stop());
  const hearth = await startHearth({ config: { assets: { allow: [site.url] } } });
  const workspace = new Workspace({
    "fetch.bzl": RULE,
    "downloader.cfg": "allow 127.0.0.1\n",
  });
  onTestFinished(() => workspace.dispose());
  const rules = join(workspace.folder, "downloader.cfg");
  workspace.useRc([
    ...hearth.bazelrc,
    `build --experimental_remote_downloader=${hearth.url} --repository_cache= --experimental_downloader_config=${rules}`,
  ]);
  let builds = 0;
  const build = (urls, sha256 = "") => {
    // Under a new name, nothing is left of the last download.
    const name = `dep${++builds}`;
    writeFiles(workspace.folder, {
      "MODULE.bazel": `fetch = use_repo_rule("//:fetch.bzl", "fetch")\nfetch(name = "${name}", urls = ${JSON.stringify(urls)}, sha256 = "${sha256}")\n`,
      BUILD: `genrule(name = "copy", srcs = ["@${name}//:file"], outs = ["out"], cmd = "cp $< $@")`,
    });
    return workspace.attempt("build", "//:copy");
  };
  const [url, { hash }] = [site.add("maven", "a jar"), wireDigestOf("a jar")];
  expect(await build([url], wireDigestOf("another").hash)).toMatchObject({
    succeeded: false,
    output: /sha256 checksum is/,
  });
  expect(await build([`${site.url}/absent`], hash)).toMatchObject({ succeeded: false, output: /status 404/ });
  expect(await build([`${site.url}/absent`, url], hash)).toMatchObject({ succeeded: true });
  expect(site.requestsFor(url).at(-1)["user-agent"]).toBe("Hearth");
  site.stop();
  expect([(await build([url], hash)).succeeded, workspace.readOutput("out")]).toEqual([true, "a jar"]);
});
