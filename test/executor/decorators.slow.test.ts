import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, it } from "vitest";
import { Code } from "../../src/base/errors.js";
import { hearthV1 } from "../../src/reapi/wire/messages.js";
import { auxiliary } from "../support/client.js";
import { startExecutor, startHearth, temporaryFolder } from "../support/fixtures.js";

it("prices an action by its time in a slot", async () => {
  const { client } = await startHearth({
    config: { executor: { prices: { machine: { currency: "EUR", perSlotHour: 3600 } } } },
  });
  const start = performance.now();
  const [expense] = auxiliary((await client.sh("sleep 0.2")).result, hearthV1.Cost).expenses;
  expect(expense).toMatchObject({ name: "machine", currency: "EUR" });
  expect([expense.amount >= 0.2, expense.amount <= (performance.now() - start) / 1000]).toEqual([true, true]);
});

it("captures an action's inputs without running it", async () => {
  const hearth = await startHearth({ config: { executor: { captureOnly: true } } });
  const { code, error } = await hearth.client.sh("true");
  expect(code).toBe(Code.INVALID_ARGUMENT);
  expect(await hearth.command("action", "show", /reproduce (\S+)/.exec(error)[1])).toMatch(
    /Command:\n {2}sh.*no cached result/s,
  );
});

it("takes a slot out of service after infrastructure failures in a row", async () => {
  const server = await startHearth({ config: { slots: 0, execution: { waitForExecutor: "100ms" } } });
  await startExecutor(server.url, "rig", { config: { slots: 2, executor: { maxInfrastructureFailures: 2 } } });
  const test = { outputs: ["logs/test.infrastructure_failure"], request: { skipCacheLookup: true } };
  const slots = [];
  for (const isBroken of [true, false, true, true, true, true]) {
    const { result } = await server.client.sh(isBroken ? ": > logs/test.infrastructure_failure" : "true", test);
    slots.push(auxiliary(result, hearthV1.Slot).index);
  }
  expect(slots).toEqual([0, 0, 0, 0, 1, 1]);
  expect(await server.client.sh("true", test)).toMatchObject({ error: /none has a slot in service/ });
});

it("gives an executor no actions until it is ready", async () => {
  const device = join(temporaryFolder(), "device");
  const hearth = await startHearth({ config: { executor: { readinessPaths: [device] } } });
  const { done } = await hearth.client.begin({ args: ["true"] });
  expect([await hearth.metric("hearth_queued_actions"), hearth.stderr]).toEqual([1, /not ready/]);
  writeFileSync(device, "");
  expect(await done).toMatchObject({ code: Code.OK });
});
