import { setTimeout as sleep } from "node:timers/promises";
import { TcpProxy } from "./proxy.js";
import { freePort, RedisServer } from "./redis.js";

const NAME = "hearth";

interface RedisNode {
  readonly server: RedisServer;
  /** Everyone reaches the server through this. */
  readonly proxy: TcpProxy;
}

/** A Redis primary, a replica, and a Sentinel that swaps them. */
export class SentinelGroup {
  static async start(): Promise<SentinelGroup> {
    const first = await startNode();
    const second = await startNode(first);
    const sentinel = await RedisServer.start([
      `sentinel monitor ${NAME} 127.0.0.1 ${first.proxy.port} 1`,
      `sentinel down-after-milliseconds ${NAME} 3000`,
      `sentinel failover-timeout ${NAME} 4000`,
    ]);
    const group = new SentinelGroup([first, second], sentinel);
    await group.settled();
    return group;
  }

  private constructor(
    readonly nodes: readonly RedisNode[],
    readonly sentinel: RedisServer,
  ) {}

  /** For the config's `redis`. */
  get config(): object {
    return { url: "redis://unused", sentinel: { name: NAME, addresses: [`127.0.0.1:${this.sentinel.port}`] } };
  }

  async primary(): Promise<RedisNode> {
    const [, port] = (await this.sentinel.call("sentinel", "get-master-addr-by-name", NAME)) as string[];
    return this.nodes.find(({ proxy }) => proxy.port === Number(port)) as RedisNode;
  }

  /** Ends the primary in the given way, waits for the replica to take over, and then makes the old one its replica. */
  async failOver(how: "killed" | "frozen" | "on request"): Promise<void> {
    const old = await this.primary();
    if (how === "on request") await this.sentinel.call("sentinel", "failover", NAME);
    else if (how === "frozen") old.server.process?.kill("SIGSTOP");
    else await old.server.kill();
    while ((await this.primary()) === old) await sleep(100);
    const current = await this.primary();
    if (how === "killed") await old.server.resume(settingsOf(old.proxy, current));
    old.server.process?.kill("SIGCONT");
    // The Sentinel would do this too, after some ten seconds.
    await old.server.call("replicaof", "127.0.0.1", current.proxy.port);
    await this.settled();
  }

  /** Waits until another failover is possible. */
  async settled(): Promise<void> {
    for (; ; await sleep(100)) {
      const primary = String(await this.sentinel.call("sentinel", "master", NAME));
      const replicas = JSON.stringify(await this.sentinel.call("sentinel", "replicas", NAME));
      if (
        /"flags"[,:]"slave".*"master-link-status"[,:]"ok"/.test(replicas) &&
        !/failover_in_progress|s_down/.test(primary)
      )
        return;
    }
  }

  async dispose(): Promise<void> {
    await this.sentinel.dispose();
    await Promise.all(this.nodes.flatMap(({ server, proxy }) => [server.dispose(), proxy.dispose()]));
  }
}

async function startNode(primary?: RedisNode): Promise<RedisNode> {
  const port = await freePort();
  const proxy = await TcpProxy.start(`redis://127.0.0.1:${port}`);
  const server = await RedisServer.start(settingsOf(proxy, primary), port);
  while (primary && (await server.info("master_link_status")) !== "up") await sleep(50);
  return { server, proxy };
}

function settingsOf(own: TcpProxy, primary: RedisNode | undefined): string[] {
  return [
    `replica-announce-port ${own.port}`,
    "repl-diskless-sync-delay 0",
    ...(primary ? [`replicaof 127.0.0.1 ${primary.proxy.port}`] : []),
  ];
}
