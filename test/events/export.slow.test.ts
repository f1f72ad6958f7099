import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { json } from "node:stream/consumers";
import { expect, it, onTestFinished } from "vitest";
import { Methods } from "../../src/reapi/wire/methods.js";
import { Authenticator, OPEN_TO_ALL } from "../../src/server/access/authenticator.js";
import { Quotas } from "../../src/server/access/quotas.js";
import { listenGrpc } from "../../src/server/grpc/grpc-server.js";
import { quietLog, startHearth } from "../support/fixtures.js";
import { REPOSITORY } from "../support/hearth.js";
import { freePort } from "../support/redis.js";

it("counts actions under a bounded set of labels, and has every metric of the dashboard", async () => {
  const hearth = await startHearth();
  await Promise.all(
    Array.from({ length: 60 }, (_, index) => hearth.client.sh(`: ${index}`, { mnemonic: `Kind${index}` })),
  );
  expect(await hearth.metric('hearth_actions_total{kind="one-shot",mnemonic="other"}')).toBe(10);
  expect(await hearth.metric('hearth_action_phase_seconds_count{phase="execution"}')).toBe(60);

  const text = await (await fetch(`${hearth.httpUrl}/metrics`)).text();
  expect(text.split("\n").filter((line) => line && !/^(#|hearth_)/.test(line))).toEqual([]);
  const { panels } = JSON.parse(readFileSync(join(REPOSITORY, "examples/grafana-dashboard.json"), "utf8"));
  for (const name of JSON.stringify(panels).match(/hearth_\w+/g)) expect(text).toMatch(new RegExp(`^${name}[ {]`, "m"));
});

it("sends a span for each phase to a collector", async () => {
  const spans = [];
  const collector = createServer(async (request, response) => {
    spans.push(...(await json(request)).resourceSpans[0].scopeSpans[0].spans);
    response.end("{}");
  });
  await once(collector.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => collector.close().closeAllConnections());
  const { client } = await startHearth({
    config: { tracing: { url: `http://127.0.0.1:${collector.address().port}/v1/traces` } },
  });
  await client.sh("true");
  await expect.poll(() => spans.map(({ name }) => name)).toEqual(["queue", "inputs", "execution", "outputs", "action"]);
  expect(spans.slice(0, 4).map(({ parentSpanId }) => parentSpanId)).toEqual(Array(4).fill(spans[4].spanId));
});

it("queues a bounded number of actions for an absent logger, and sends again what was not acknowledged", async () => {
  const port = await freePort();
  const hearth = await startHearth({ config: { actionLog: { url: `grpc://127.0.0.1:${port}`, queueSize: 2 } } });
  for (const exitCode of [1, 2, 3]) expect(await hearth.client.sh(`exit ${exitCode}`)).toMatchObject({ exitCode });
  expect(await hearth.metric("hearth_action_log_dropped")).toBe(1);

  const received = [];
  async function* failingOnce(actions) {
    for await (const { historicalExecuteResponse } of actions) {
      if (received.push(historicalExecuteResponse.executeResponse.result.exitCode) === 2) throw new Error("full");
      yield {};
    }
  }
  const options = {
    authenticator: new Authenticator(OPEN_TO_ALL),
    quotas: new Quotas({ callers: {} }),
    stallTimeoutMs: 60_000,
    log: quietLog,
  };
  const logger = await listenGrpc(
    { host: "127.0.0.1", port },
    (router) => router.duplex(Methods.logCompletedActions, failingOnce),
    options,
  );
  onTestFinished(() => logger.close());
  await expect.poll(() => received).toEqual([1, 2, 2]);
  await hearth.client.sh("exit 4");
  await expect.poll(() => received).toEqual([1, 2, 2, 4]);
});
