import { fork } from "node:child_process";
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { Methods } from "../src/reapi/wire/methods.js";
import type { Client } from "../test/support/client.js";
import { Hearth } from "../test/support/hearth.js";
import { figure, median, millisOf, percentile, ratio, using } from "./report.js";

const PROBE_INTERVAL_MS = 5;
const IDLE_MS = 4000;

/** Cache hits on an idle server, and while another process uploads large blobs and has 50,000 inputs staged. */
export function latency(): Promise<void> {
  return using(Hearth.start(), async ({ client, url }) => {
    const load = fork(new URL("latency-load.ts", import.meta.url), [url]);
    const ended = once(load, "exit");
    const next = (): Promise<unknown> =>
      Promise.race([once(load, "message"), ended.then(() => Promise.reject(new Error("the load has failed")))]);
    await next();
    await hitsUntil(client, sleep(IDLE_MS));
    const idle = await hitsUntil(client, sleep(IDLE_MS));
    load.send("start");
    const busy = await hitsUntil(client, next());
    load.kill();
    figure("idle: median", median(idle), "ms");
    figure(`under load, ${busy.length} hits: median`, median(busy), "ms");
    figure("under load: 99th percentile", percentile(busy, 99), "ms");
    figure("under load: slowest", percentile(busy, 100), "ms");
    ratio("99th percentile under load / idle median", percentile(busy, 99) / median(idle), { atMost: 8 });
  });
}

/** Asks at a fixed rate without waiting for answers, so that a stall counts against every hit that it delays. */
async function hitsUntil(client: Client, end: Promise<unknown>): Promise<number[]> {
  const { actionDigest } = await client.sh("echo hit > out", { outputs: ["out"] });
  const hits: Promise<number>[] = [];
  const timer = setInterval(
    () => hits.push(millisOf(() => client.unary(Methods.getActionResult, { actionDigest }))),
    PROBE_INTERVAL_MS,
  );
  await end.finally(() => clearInterval(timer));
  return Promise.all(hits);
}
