import { expect, it } from "vitest";
import { Code } from "../../src/reapi/errors.js";
import { Methods } from "../../src/reapi/methods.js";
import { collect, responseOf } from "../support/client.js";
import { Gate, startHearth, UNSANDBOXED, useRedis } from "../support/fixtures.js";
import { processesWith, uniqueSleep } from "../support/processes.js";
import { STATE } from "../support/setups.js";

async function start(config = {}) {
  const redis = STATE === "redis" ? { url: (await useRedis()).url } : undefined;
  return (await startHearth({ config: { ...UNSANDBOXED, redis, ...config } })).client;
}
const shell = (script, spec = {}) => ({ args: ["sh", "-c", script], ...spec });
const at = (priority) => ({ request: { executionPolicy: { priority } } });

it("runs no more actions at once than it has slots", async () => {
  const [client, gate] = [await start(), new Gate()];
  const begun = [];
  for (const name of "abcd") begun.push(await client.begin(shell(gate.pass(name))));
  await expect.poll(() => gate.arrivals().sort()).toEqual(["a", "b"]);
  gate.open();
  await Promise.all(begun.map(({ done }) => done));
  expect(gate.arrivals()).toHaveLength(4);
});

it("runs lower priority numbers sooner, and equal ones in order of arrival", async () => {
  const [client, gate] = [await start({ slots: 1 }), new Gate()];
  const begun = [];
  for (const [name, priority] of [
    ["blocker", 0],
    ["late", 5],
    ["one", 0],
    ["two", 0],
    ["urgent", -5],
    ["hastened", 9],
    ["hastened", -9],
  ]) {
    begun.push(await client.begin(shell(gate.pass(name), at(priority))));
  }
  gate.open();
  await Promise.all(begun.map(({ done }) => done));
  expect(gate.arrivals()).toEqual(["blocker", "hastened", "urgent", "one", "two", "late"]);
});

it.each([
  ["merges identical running actions", {}, 1],
  ["does not merge actions that must not be cached", { action: { doNotCache: true } }, 2],
])("%s", async (_, spec, runs) => {
  const [client, gate] = [await start(), new Gate()];
  const action = shell(`${gate.pass("run")}; echo done`, spec);
  const begun = [await client.begin(action), await client.begin(action)];
  gate.open();
  expect((await Promise.all(begun.map(({ done }) => done))).map(({ stdout }) => stdout)).toEqual(["done\n", "done\n"]);
  expect(gate.arrivals()).toHaveLength(runs);
});

it("cancels one client's operation without harm to another that shares the action", async () => {
  const [client, gate] = [await start(), new Gate()];
  const [quitter, stayer] = [await client.begin(shell(gate.pass("run"))), await client.begin(shell(gate.pass("run")))];
  await client.unary(Methods.cancelOperation, { name: quitter.name });
  expect((await quitter.done).code).toBe(Code.CANCELLED);
  gate.open();
  expect((await stayer.done).code).toBe(Code.OK);
  expect(gate.arrivals()).toEqual(["run"]);
});

it("never starts an action that was cancelled in the queue", async () => {
  const [client, gate] = [await start({ slots: 1 }), new Gate()];
  await client.begin(shell(gate.pass("first")));
  await client.unary(Methods.cancelOperation, { name: (await client.begin(shell(gate.pass("cancelled")))).name });
  gate.open();
  await client.sh(gate.pass("last"));
  expect(gate.arrivals()).toEqual(["first", "last"]);
});

it("kills an action when its last client has left, and then forgets the operation", async () => {
  const [client, seconds] = [await start({ execution: { abandonAfter: "100ms" } }), uniqueSleep()];
  const { name, leave } = await client.begin({ args: ["sleep", seconds] });
  await expect.poll(() => processesWith(seconds)).toHaveLength(1);
  leave();
  await expect.poll(() => processesWith(seconds)).toEqual([]);
  await expect(client.unary(Methods.getOperation, { name })).rejects.toMatchObject({ code: Code.NOT_FOUND });
});

it("lets a client that lost its connection wait for the same run", async () => {
  const [client, gate] = [await start(), new Gate()];
  const { name, leave } = await client.begin(shell(gate.pass("run")));
  leave();
  const updates = [];
  for await (const update of client.serverStream(Methods.waitExecution, { name })) {
    updates.push(update);
    gate.open();
  }
  expect([updates[0].done, responseOf(updates.at(-1)).status?.code]).toEqual([false, Code.OK]);
  expect(gate.arrivals()).toEqual(["run"]);
});

it("imposes the default timeout, and does not count the time in the queue", async () => {
  const client = await start({ slots: 1, execution: { defaultTimeout: "1500ms" } });
  const [endless, waiting] = [
    await client.begin(shell("sleep 60")),
    await client.begin(shell("true", { timeoutMs: 1000 })),
  ];
  expect(await endless.done).toMatchObject({ code: Code.DEADLINE_EXCEEDED, error: /1\.5 s/ });
  expect((await waiting.done).code).toBe(Code.OK);
});

it("refuses an action when the queue is full", async () => {
  const [client, gate] = [await start({ execution: { maxOperations: 1 } }), new Gate()];
  await client.begin(shell(gate.pass("a")));
  await expect(collect(client.execute(await client.prepare(shell("true"))))).rejects.toMatchObject({
    code: Code.RESOURCE_EXHAUSTED,
  });
});
