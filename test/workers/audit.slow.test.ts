import { expect, it } from "vitest";
import { ColdReason } from "../../src/workers/cold-reason.js";
import { sharedHearth, startHearth, temporaryFolder } from "../support/fixtures.js";
import { processesWith } from "../support/processes.js";
import { Tool } from "../support/workers.js";

const config = { workers: { auditRate: 1 } };
const hearth = sharedHearth({ config });
const outputs = ["dir", "stable"];
const writing = (expression) => `fs.mkdirSync("dir"); write("dir/file", ${expression}); write("stable", "same");`;

it.each([
  ["an honest tool", "'same'"],
  ["a tool whose output differs on every run anyway", "Math.random()"],
])("keeps %s warm", async (_, expression) => {
  const tool = new Tool();
  const runs = [];
  for (let count = 0; count < 3; count++)
    runs.push(await hearth.client.run(tool.action(writing(expression), { outputs })));
  expect(runs.map(({ use }) => use?.warm)).toEqual([false, true, true]);
});

it("catches leaked state, gives the right result in its place, and bars the key until it is stopped", async () => {
  const [home, tool] = [temporaryFolder(), new Tool()];
  const first = await startHearth({ config, home });
  const action = (name) =>
    tool.action(`write("out", self.requests); ${writing("self.requests")} // ${name}`, {
      outputs: [...outputs, "out"],
    });
  await first.client.run(action("cold"));
  const caught = await first.client.run(action("warm"));
  expect(caught).toMatchObject({
    files: { out: "1" },
    response: { message: /leaks state: "out", "dir\/file" differed/ },
  });
  expect((await first.client.run({ ...action("warm"), request: {} })).files.out).toBe("1");
  expect(processesWith(tool.tag)).toEqual([]);
  await first.stop();

  const second = await startHearth({ config, home });
  expect((await second.client.run(action("later"))).use).toMatchObject({
    coldReason: ColdReason.ONE_SHOT,
    explanation: /audit/,
  });
  expect(await second.command("workers")).toMatch(/runs one-shot: an audit found/);
  await second.command("workers", "stop", caught.use.key);
  expect((await second.client.run(action("lifted"))).use?.coldReason).toBe(ColdReason.FIRST_USE);
});

it("catches a worker that succeeds only thanks to an earlier request", async () => {
  const tool = new Tool();
  const program = "try { self.state.dep = read('dep') } catch {} return { exitCode: self.state.dep ? 0 : 1 }";
  await hearth.client.run(tool.action(program, { files: { dep: "x" } }));
  expect(await hearth.client.run(tool.action(program))).toMatchObject({
    exitCode: 1,
    response: { message: /the exit status/ },
  });
});

it("withdraws the key's warm results that it had not checked", async () => {
  const [{ client }, tool] = [await startHearth({ config: { workers: { auditRate: 0.3 } } }), new Tool()];
  const wrong = [];
  // The first warm action may be the one that is sampled, so it can take a few keys to get an unchecked one.
  for (let key = 0; wrong.length === 0; key++) {
    for (let count = 0, caught = false; !caught; count++) {
      const ran = await client.run(
        tool.action(`write("out", self.requests) // ${count}`, { outputs: ["out"], env: { KEY: String(key) } }),
      );
      caught = ran.response.message !== "";
      if (ran.files.out !== "1") wrong.push(ran.actionDigest);
    }
  }
  expect(await Promise.all(wrong.map((digest) => client.isCached(digest)))).not.toContain(true);
});
