import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, it } from "vitest";
import { startExecutor, startHearth, temporaryFolder } from "../support/fixtures.js";

async function startFarm(settings, home?) {
  const server = await startHearth({ home, config: { slots: 0, sizeClasses: settings } });
  const sized = (name, sizeClass) => startExecutor(server.url, name, { config: { executor: { sizeClass } } });
  await Promise.all([sized("small", 1), sized("large", 8)]);
  return server;
}

it("tries the smallest, and the largest after a failure", async () => {
  const { client } = await startFarm({});
  const marker = join(temporaryFolder(), "tried");
  expect(await client.sh("true")).toMatchObject({ executor: "small", exitCode: 0 });
  expect(await client.sh(`test -e ${marker} || { touch ${marker}; exit 137; }`)).toMatchObject({
    executor: "large",
    exitCode: 0,
  });
  expect(await client.sh("exit 3")).toMatchObject({ executor: "large", exitCode: 3 });
});

it("learns in the background, and keeps what it has learnt", async () => {
  const [home, runs] = [temporaryFolder(), join(temporaryFolder(), "runs")];
  const server = await startFarm({ strategy: "pagerank" }, home);
  const first = await server.client.sh(`echo run >> ${runs}; wc -l < ${runs}`);
  expect(first).toMatchObject({ executor: "large", stdout: "1\n" });
  await expect.poll(() => readFileSync(runs, "utf8")).toBe("run\nrun\n");
  await expect.poll(() => server.metric("hearth_running_actions")).toBe(0);
  expect(await server.client.sh(`echo run >> ${runs}; wc -l < ${runs}`)).toMatchObject({ stdout: "1\n" });
  await server.stop();
  const { actions } = JSON.parse(readFileSync(join(server.dataDir, "size-class-stats.json"), "utf8"));
  expect(Object.keys(actions[0][1].outcomes)).toEqual(["1", "8"]);
});
