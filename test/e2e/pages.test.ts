import { readFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, expect, it, onTestFinished } from "vitest";
import { recordLargeBuild } from "../simulation/large-build.js";
import { Workspace, writeFiles } from "../support/bazel.js";
import { launchBrowser } from "../support/browser.js";
import { printed, publish } from "../support/build-events.js";
import { startHearth, temporaryFolder } from "../support/fixtures.js";
import { javaWorkspace } from "../support/java-workspace.js";

let browser: Awaited<ReturnType<typeof launchBrowser>>;
beforeAll(async () => {
  browser = await launchBrowser();
});
afterAll(() => browser.close());

/** A tab that must load nothing from elsewhere. With HEARTH_SCREENSHOTS, `see` also saves what it sees there. */
async function openTab({ httpUrl }) {
  const page = await browser.newPage({ baseURL: httpUrl, viewport: { width: 1280, height: 860 } });
  const strays = [];
  page.on("request", (request) => request.url().startsWith(httpUrl) || strays.push(request.url()));
  page.on("dialog", (dialog) => strays.push(dialog.message()) && dialog.dismiss());
  onTestFinished(() => page.close().then(() => expect(strays).toEqual([])));
  const see = async (name) => {
    if (process.env.HEARTH_SCREENSHOTS)
      await page.screenshot({ path: join(process.env.HEARTH_SCREENSHOTS, `${name}.png`) });
    return page.locator("main").innerText();
  };
  return { page, see };
}

it("shows real Bazel builds, from the address that Bazel prints down to one input", async () => {
  const [hearth, workspace] = [
    await startHearth({ config: { executor: { name: "executor" } } }),
    new Workspace(javaWorkspace(8)),
  ];
  onTestFinished(() => workspace.dispose());
  const { page, see } = await openTab(hearth);
  const visit = ({ output }) => page.goto(/Streaming build results to: (http[\w:/.-]+)/.exec(output)[1]);
  await page.goto("/");
  expect(await see("empty")).toMatch(/No builds yet/);

  workspace.useRc(hearth.bazelrc);
  await workspace.run("build", "//java/lib0", "//cc:sum");
  await workspace.run("clean");
  await hearth.command("workers", "stop", (await hearth.pools())[0].key);
  await visit(await workspace.run("test", "//...", "--color=yes", "--curses=yes"));
  expect(await see("build")).toMatch(
    /test \/\/\.\.\..*succeeded.*Tests \(1\).*passed\s+\/\/cc:sum_test.*Targets \(10\).*Build completed/s,
  );
  for (const kind of ["warm", "cold", "cached", "one-shot"])
    expect(await page.locator(`svg rect.${kind}`).count(), kind).toBeGreaterThan(0);
  expect(
    await page
      .locator("pre .green")
      .first()
      .evaluate((span) => getComputedStyle(span).color),
  ).toBe("rgb(111, 221, 139)");
  const [log] = await Promise.all([page.waitForEvent("download"), page.getByText("test.log").click()]);
  expect(readFileSync(await log.path(), "utf8")).toContain("sum is 42");

  writeFiles(workspace.folder, { "java/lib0/Ledger0.java": "class Broken {" });
  const failure = await workspace.attempt("build", "//java/lib0");
  expect(failure.output).toContain(`Action details: ${hearth.httpUrl}/action/`);
  await visit(failure);
  expect(await see("failed-build")).toMatch(/failed.*BUILD_FAILURE.*Failed actions.*\/\/java\/lib0:lib0/s);
  await page.locator("svg a:has(.failed)").click();
  expect(await see("action")).toMatch(/Javac.*input changed\s+java\/lib0\/Ledger0.java.*reached end of file/s);
  for (const name of ["Browse the input tree", "java/", "lib0/"]) await page.getByText(name, { exact: true }).click();
  expect(await see("tree")).toMatch(/Ledger0.java\s+14 B/);

  for (const [name, text] of Object.entries({
    Farm: /0 of 2.*Javac/s,
    Cache: /local\s+disk/,
    Builds: /failed.*succeeded/s,
  })) {
    await page.getByRole("link", { name, exact: true }).click();
    expect(await see(name.toLowerCase())).toMatch(text);
  }
});

it("keeps a build's text as text, and downloads a page instead of showing it", async () => {
  const [hearth, attack] = [await startHearth(), `"><img src=x onerror=alert(1)><script>alert(2)</script>`];
  const { page, see } = await openTab(hearth);
  await publish(hearth.client, "hostile", [{ started: { command: attack } }, printed(attack)]);
  await hearth.client.sh('echo "$A" | tee x.html', {
    env: { A: attack },
    outputs: ["x.html"],
    mnemonic: attack,
    invocationId: "hostile",
  });
  await page.goto("/invocation/hostile");
  expect([await see("hostile"), await page.locator("img, script").count()]).toEqual([
    expect.stringContaining(attack),
    0,
  ]);
  await page.getByRole("link", { name: "x.html", exact: true }).click();
  expect([await see("hostile-action"), await page.locator("img, script").count()]).toEqual([
    expect.stringContaining(attack),
    0,
  ]);
  const [download] = await Promise.all([
    page.waitForEvent("download"),
    page.getByRole("link", { name: "x.html" }).click(),
  ]);
  expect(download.suggestedFilename()).toBe("x.html");
});

it("keeps the page of 50,000 actions small", async () => {
  const home = temporaryFolder();
  const first = await startHearth({ home });
  await first.stop();
  await recordLargeBuild(first.dataDir, "large", 50_000);
  const { page, see } = await openTab(await startHearth({ home }));
  await page.goto("/invocation/large");
  expect(await see("large")).toMatch(/25 of 50,000/);
  expect(await page.locator("*").count()).toBeLessThan(15_000);
});
