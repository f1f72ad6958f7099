import type { ChildProcess } from "node:child_process";
import { rmSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { execa } from "execa";
import { type Cluster, SMALL_DISK } from "./cluster.js";

export interface Scene {
  readonly cluster: Cluster;
  /** A whole number below the bound. */
  pick(bound: number): number;
}

/** The longest outage of Redis or S3 that docs/deployment.md says costs no build. */
const OUTAGE_MS = 10_000;
/** Past every limit on silence. */
const LONG_MS = 18_000;

async function freeze(process: ChildProcess | undefined, millis: number): Promise<void> {
  process?.kill("SIGSTOP");
  await sleep(millis);
  process?.kill("SIGCONT");
}

/** Each leaves a healthy server and executor, and has put the farm right again when it settles. */
export const CLUSTER_FAULTS: Record<string, (scene: Scene) => Promise<void>> = {
  async "a server is killed"({ cluster, pick }) {
    const index = pick(2);
    await cluster.servers[index].stop("SIGKILL");
    await sleep(pick(3000));
    await cluster.startServer(index);
  },

  async "an executor is killed"({ cluster, pick }) {
    const index = pick(3);
    await cluster.executors[index].stop("SIGKILL");
    await cluster.startExecutor(index);
  },

  "a server freezes": ({ cluster, pick }) => freeze(cluster.servers[pick(2)].process, 2000 + pick(LONG_MS)),
  "an executor freezes": ({ cluster, pick }) => freeze(cluster.executors[pick(3)].process, 2000 + pick(LONG_MS)),
  "S3 freezes": ({ cluster, pick }) => freeze(cluster.s3.process, pick(OUTAGE_MS)),
  "the Sentinel freezes": ({ cluster, pick }) => freeze(cluster.redis.sentinel.process, pick(1500)),
  "Redis is killed, and fails over": ({ cluster }) => cluster.redis.failOver("killed"),
  "Redis freezes, and fails over": ({ cluster }) => cluster.redis.failOver("frozen"),
  "Redis is told to fail over": ({ cluster }) => cluster.redis.failOver("on request"),

  "the balancer goes away": ({ cluster, pick }) => cluster.balancer.close(pick(3000)),
  "S3 goes away": ({ cluster, pick }) => cluster.s3Route.close(pick(OUTAGE_MS)),
  "the balancer's connections go silent": async ({ cluster }) => cluster.balancer.silence(),
  "the connections to S3 go silent": async ({ cluster }) => cluster.s3Route.silence(),

  async "the connections to Redis go silent"({ cluster }) {
    (await cluster.redis.primary()).proxy.silence();
    await sleep(6000);
    // The replica would notice only after a minute.
    for (const { server } of cluster.redis.nodes) await server.call("client", "kill", "type", "master");
    await cluster.redis.settled();
  },

  async "an executor's token expires"({ cluster, pick }) {
    const index = pick(3);
    await cluster.giveToken(index, 2);
    await sleep(3000 + pick(6000));
    await cluster.giveToken(index);
  },

  async "an executor loses its route to S3"({ cluster, pick }) {
    await cluster.directRoute.close(2000 + pick(6000));
  },

  async "an executor's disk fills"({ cluster, pick }) {
    const filler = join(cluster.executorHomes[SMALL_DISK], "filler");
    // Again and again, since the cache makes room.
    for (const end = Date.now() + 2000 + pick(4000); Date.now() < end; await sleep(20))
      await execa("sh", ["-c", 'cat /dev/zero >> "$0"', filler], { reject: false });
    rmSync(filler);
  },

  async "every part restarts in turn"({ cluster }) {
    for (const index of [0, 1]) {
      await cluster.servers[index].stop("SIGTERM");
      await cluster.startServer(index);
    }
    for (const index of [0, 1, 2]) {
      await cluster.executors[index].stop("SIGTERM");
      await cluster.startExecutor(index);
    }
    await cluster.redis.failOver("on request");
  },
};
