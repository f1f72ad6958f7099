import { randomUUID } from "node:crypto";
import { execa } from "execa";
import { Client } from "../support/client.js";
import { FarmExecutor, Hearth, makeTemporaryFolder, removeFolder } from "../support/hearth.js";
import { TcpProxy } from "../support/proxy.js";

export const CACHE_MEBIBYTES = 64;
export const STALL_TIMEOUT_MS = 2000;

const COMMON = { slots: 1, sandbox: "namespaces", maxCacheSize: `${CACHE_MEBIBYTES}MiB` };

/**
 * A server with one naive slot on a small disk of its own, and an executor with one virtual slot.
 * The executor and Bazel reach the server through a proxy.
 */
export class Farm {
  readonly workerTag = `worker-${randomUUID()}`;
  readonly serverHome = makeTemporaryFolder();
  readonly executorHome = makeTemporaryFolder();
  server!: Hearth;
  executor!: FarmExecutor;
  proxy!: TcpProxy;
  /** What every process has logged, also those that were killed. */
  private readonly processes: { stderr: string }[] = [];
  private readonly clients: Client[] = [];

  static async start(): Promise<Farm> {
    const farm = new Farm();
    await execa("mount", ["-t", "tmpfs", "-o", "size=192m", "none", farm.serverHome]);
    await farm.startServer();
    farm.proxy = await TcpProxy.start(farm.server.url);
    await farm.startExecutor();
    return farm;
  }

  get bazelrc(): string[] {
    return this.server.bazelrc.map((line) => line.replace(this.server.url, this.proxy.url));
  }

  get log(): string {
    return this.processes.map(({ stderr }) => stderr).join("");
  }

  /** A connection of its own, which stays open to the end. */
  connect(): Client {
    const client = new Client(this.server.url);
    this.clients.push(client);
    return client;
  }

  async startServer(): Promise<void> {
    const config = { ...COMMON, stallTimeout: `${STALL_TIMEOUT_MS}ms`, execution: { abandonAfter: "2s" } };
    this.server = await Hearth.start({ home: this.serverHome, port: this.server?.port, config });
    this.processes.push(this.server);
  }

  async startExecutor(): Promise<void> {
    const config = { ...COMMON, buildDir: "virtual" };
    this.executor = await FarmExecutor.start(this.proxy.url, { home: this.executorHome, config });
    this.processes.push(this.executor);
  }

  async stop(): Promise<void> {
    for (const client of this.clients) client.close();
    await this.executor.stop();
    await this.server.stop();
  }

  async dispose(): Promise<void> {
    await this.stop();
    await this.proxy.dispose();
    await execa("umount", ["--lazy", this.serverHome]);
    await Promise.all([this.serverHome, this.executorHome].map(removeFolder));
  }
}
