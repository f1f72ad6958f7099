import type { ChildProcess } from "node:child_process";
import { once } from "node:events";
import { rmSync, writeFileSync } from "node:fs";
import { type AddressInfo, createServer } from "node:net";
import { join } from "node:path";
import { Redis } from "ioredis";
import { makeTemporaryFolder, removeFolder, startProcess } from "./hearth.js";

export async function freePort(): Promise<number> {
  const server = createServer();
  await once(server.listen(0, "127.0.0.1"), "listening");
  const { port } = server.address() as AddressInfo;
  await once(server.close(), "close");
  return port;
}

/** A real redis-server that keeps nothing on disk, so a restart is the worst case. */
export class RedisServer {
  private readonly folder = makeTemporaryFolder();
  process: ChildProcess | undefined;

  /** `settings` are lines of its config. */
  static async start(settings: readonly string[] = [], port?: number): Promise<RedisServer> {
    const redis = new RedisServer(port ?? (await freePort()));
    await redis.resume(settings);
    return redis;
  }

  private constructor(readonly port: number) {}

  get url(): string {
    return `redis://127.0.0.1:${this.port}`;
  }

  async call(command: string, ...args: (string | number)[]): Promise<unknown> {
    const connection = new Redis(this.url, { retryStrategy: () => null }).on("error", () => {});
    return connection.call(command, ...args).finally(() => connection.disconnect());
  }

  /** The value of a line of INFO. */
  async info(name: string): Promise<string> {
    return new RegExp(`^${name}:(\\S*)`, "m").exec(String(await this.call("info")))?.[1] ?? "";
  }

  async kill(): Promise<void> {
    if (this.process?.kill("SIGKILL")) await once(this.process, "exit");
  }

  resume(settings: readonly string[] = []): Promise<void> {
    const file = join(this.folder, "redis.conf");
    const isSentinel = settings.some((line) => line.startsWith("sentinel "));
    rmSync(join(this.folder, "dump.rdb"), { force: true });
    writeFileSync(
      file,
      ["bind 127.0.0.1", `port ${this.port}`, 'save ""', `dir ${this.folder}`, ...settings].join("\n"),
    );
    const server = startProcess("redis-server", [file, ...(isSentinel ? ["--sentinel"] : [])], {
      stdio: ["ignore", "pipe", "inherit"],
    });
    this.process = server;
    return new Promise((resolve, reject) => {
      server.stdout?.on("data", (chunk) => /Ready to accept|\+monitor/.test(String(chunk)) && resolve());
      server.on("error", reject).on("exit", () => reject(new Error("redis-server has ended")));
    });
  }

  async dispose(): Promise<void> {
    await this.kill();
    await removeFolder(this.folder);
  }
}
