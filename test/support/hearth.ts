import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { execa } from "execa";
import { Client } from "./client.js";

export const REPOSITORY = fileURLToPath(new URL("../..", import.meta.url));
export const HEARTH = join(REPOSITORY, "dist/cli/main.js");

const TEST_DEFAULTS = {
  slots: 2,
  filePool: { size: "256MiB" },
  // The scripted worker needs Node.js, wherever that is installed.
  isolation: { readOnlyPaths: process.execPath.startsWith("/usr/") ? [] : [process.execPath] },
};

export interface HearthOptions {
  readonly flags?: readonly string[];
  readonly config?: object;
  readonly env?: Record<string, string>;
  /** Holds the data directory and the config. Given one, the caller deletes it. */
  readonly home?: string;
  readonly port?: number;
  /** Goes before the command, as `setpriv` does. */
  readonly prefix?: readonly string[];
  /** The script to run, if the repository is somewhere else for the process. */
  readonly main?: string;
}

export interface PoolFigures {
  readonly tool: string;
  readonly requests: number;
  readonly warmRequests: number;
  readonly memoryBytes: number;
}

export function makeTemporaryFolder(): string {
  return mkdtempSync(join(tmpdir(), "hearth-test-"));
}

export async function removeFolder(folder: string): Promise<void> {
  // Unlike fs.rm, these cope with unreadable folders and with paths longer than the system's limit.
  await execa("chmod", ["-R", "u+rwx", folder], { reject: false });
  await execa("rm", ["-rf", folder]);
}

/** A real `hearth serve` process on free ports. */
export class Hearth {
  url = "";
  httpUrl = "";
  stdout = "";
  stderr = "";
  readonly home: string;
  readonly process: ChildProcess;
  private connection: Client | undefined;
  private readonly exited: Promise<unknown>;

  static async start(options: HearthOptions = {}): Promise<Hearth> {
    const hearth = new Hearth(options);
    await hearth.ready().catch(async (error: unknown) => {
      await hearth.dispose();
      throw error;
    });
    return hearth;
  }

  private constructor(private readonly options: HearthOptions) {
    this.home = options.home ?? makeTemporaryFolder();
    const config = join(this.home, "config.json");
    writeFileSync(config, JSON.stringify({ ...TEST_DEFAULTS, ...options.config }));
    const addresses = ["--listen", `127.0.0.1:${options.port ?? 0}`, "--http", "127.0.0.1:0"];
    const flags = [...addresses, "--data-dir", this.dataDir, "--config", config, ...(options.flags ?? [])];
    const [command = "", ...args] = [
      ...(options.prefix ?? []),
      process.execPath,
      options.main ?? HEARTH,
      "serve",
      ...flags,
    ];
    this.process = spawn(command, args, { env: { ...process.env, ...options.env } });
    this.process.stdout?.on("data", (chunk) => {
      this.stdout += chunk;
    });
    this.process.stderr?.on("data", (chunk) => {
      this.stderr += chunk;
    });
    this.exited = once(this.process, "exit");
  }

  get dataDir(): string {
    return join(this.home, "data");
  }

  get client(): Client {
    this.connection ??= new Client(this.url);
    return this.connection;
  }

  /** The lines that it told the user to add to .bazelrc. */
  get bazelrc(): string[] {
    return this.stdout.split("\n").filter((line) => line.startsWith("build "));
  }

  /** Runs a client command, such as `workers`, against this server. */
  async command(...args: string[]): Promise<string> {
    return (await execa(process.execPath, [HEARTH, ...args, "--server", this.url])).stdout;
  }

  async pools(): Promise<PoolFigures[]> {
    return JSON.parse(await this.command("workers", "--json"));
  }

  async stop(signal: NodeJS.Signals = "SIGTERM"): Promise<void> {
    this.process.kill(signal);
    await this.exited;
    this.connection?.close();
  }

  async dispose(): Promise<void> {
    await this.stop();
    if (!this.options.home) await removeFolder(this.home);
  }

  private ready(): Promise<void> {
    return new Promise((resolve, reject) => {
      this.process.stdout?.on("data", () => {
        const [, url, httpUrl] = /ready on (\S+) and (\S+)\n/.exec(this.stdout) ?? [];
        if (!url || !httpUrl) return;
        Object.assign(this, { url, httpUrl });
        resolve();
      });
      this.process.on("close", (code) => reject(new Error(`hearth exited with ${code}: ${this.stderr}`)));
    });
  }
}
