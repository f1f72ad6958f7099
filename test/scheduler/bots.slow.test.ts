import { expect, it } from "vitest";
import { Code } from "../../src/base/errors.js";
import { bots, pack, re } from "../../src/reapi/wire/messages.js";
import { Methods } from "../../src/reapi/wire/methods.js";
import { startExecutor, startHearth } from "../support/fixtures.js";

const { PENDING, ACTIVE, COMPLETED, CANCELLED } = bots.LeaseState;

/** A bot that has accepted the lease for one action. */
async function busyBot(execution = {}) {
  const { client, url } = await startHearth({ config: { slots: 0, execution } });
  const botSession = { botId: "bot", status: bots.BotStatus.OK };
  const { name } = await client.unary(Methods.createBotSession, { botSession });
  const update = async (...leases) =>
    (await client.unary(Methods.updateBotSession, { name, botSession: { ...botSession, name, leases } })).leases;
  const action = await client.begin({ args: ["echo", "right"] });
  const [{ id, state }] = await update();
  expect([state, await update({ id, state: ACTIVE })]).toMatchObject([PENDING, [{ id, state: ACTIVE }]]);
  const complete = (result) => update({ id, state: COMPLETED, result: pack(re.ActionResult, result) });
  return { client, url, action, id, update, complete };
}

it("gives a bot's result to the client", async () => {
  const { action, complete } = await busyBot();
  expect(await complete({ exitCode: 7 })).toEqual([]);
  expect(await action.done).toMatchObject({ code: Code.OK, exitCode: 7 });
});

it("tells a bot to stop a cancelled action", async () => {
  const { client, action, id, update } = await busyBot();
  await client.unary(Methods.cancelOperation, { name: action.name });
  await expect.poll(() => update({ id, state: ACTIVE })).toMatchObject([{ id, state: CANCELLED }]);
});

it("runs an expired session's action elsewhere, and refuses its late result", async () => {
  const { url, action, complete } = await busyBot({ botSessionTimeout: "2s" });
  await startExecutor(url, "heir");
  expect(await action.done).toMatchObject({ executor: "heir", stdout: "right\n" });
  await expect(complete({ exitCode: 0 })).rejects.toMatchObject({ message: /has expired/ });
});
