import type { ChildProcess } from "node:child_process";
import { once } from "node:events";
import { type AddressInfo, createServer } from "node:net";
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
  private process: ChildProcess | undefined;

  static async start(): Promise<RedisServer> {
    const redis = new RedisServer(await freePort());
    await redis.resume();
    return redis;
  }

  private constructor(private readonly port: number) {}

  get url(): string {
    return `redis://127.0.0.1:${this.port}`;
  }

  async kill(): Promise<void> {
    if (this.process?.kill("SIGKILL")) await once(this.process, "exit");
  }

  resume(): Promise<void> {
    const flags = ["--bind", "127.0.0.1", "--port", String(this.port), "--save", "", "--dir", this.folder];
    const server = startProcess("redis-server", flags, { stdio: ["ignore", "pipe", "inherit"] });
    this.process = server;
    return new Promise((resolve, reject) => {
      server.stdout?.on("data", (chunk) => String(chunk).includes("Ready to accept") && resolve());
      server.on("error", reject).on("exit", () => reject(new Error("redis-server has ended")));
    });
  }

  async dispose(): Promise<void> {
    await this.kill();
    await removeFolder(this.folder);
  }
}
