import { access, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { messageOf } from "../base/errors.js";
import type { Log } from "../base/log.js";

const CHECK_INTERVAL_MS = 2000;

export interface ReadinessOptions {
  /** It must take a write. */
  readonly scratchFolder: string;
  /** They must exist, as a device or a mounted toolchain does when it works. */
  readonly paths: readonly string[];
  readonly log: Log;
}

/** Whether the machine is fit to be given actions. */
export class Readiness {
  private fault: string | undefined;
  private isClosed = false;

  static async watch(options: ReadinessOptions): Promise<Readiness> {
    const readiness = new Readiness(options);
    await readiness.check();
    void readiness.keepChecking();
    return readiness;
  }

  private constructor(private readonly options: ReadinessOptions) {}

  get isReady(): boolean {
    return this.fault === undefined;
  }

  close(): void {
    this.isClosed = true;
  }

  private async keepChecking(): Promise<void> {
    while (!(await sleep(CHECK_INTERVAL_MS, undefined, { ref: false })) && !this.isClosed) await this.check();
  }

  private async check(): Promise<void> {
    const { scratchFolder, paths, log } = this.options;
    const checks = [writeFile(join(scratchFolder, "ready"), "ready"), ...paths.map((path) => access(path))];
    const fault = await Promise.all(checks).then(() => undefined, messageOf);
    if (fault && this.isReady) log.error({ error: fault }, "the executor is not ready, and takes no actions");
    if (!fault && !this.isReady) log.info({}, "the executor is ready again");
    this.fault = fault;
  }
}
