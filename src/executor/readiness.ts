import { access, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { orNothingAfter } from "../base/async/abort.js";
import { messageOf } from "../base/errors.js";
import type { Log } from "../base/log.js";

const CHECK_INTERVAL_MS = 2000;
/** A test that takes longer counts as failed until it has passed, so that the action can move on. */
const QUICK_TEST_MS = 1000;

export interface ReadinessOptions {
  /** It must take a write. */
  readonly scratchFolder: string;
  /** They must exist, as a device or a mounted toolchain does when it works. */
  readonly paths: readonly string[];
  /** Fails unless the store can be reached. It is tried only after an action has failed, until it passes. */
  testStore(): Promise<void>;
  readonly log: Log;
}

/** Whether the machine is fit to be given actions. */
export class Readiness {
  private machineFault: string | undefined;
  private storeFault: string | undefined;
  private storeTest: Promise<void> | undefined;
  private wasReady = true;
  private isClosed = false;

  static async watch(options: ReadinessOptions): Promise<Readiness> {
    const readiness = new Readiness(options);
    await readiness.check();
    void readiness.keepChecking();
    return readiness;
  }

  private constructor(private readonly options: ReadinessOptions) {}

  /** Nothing if it is ready. */
  get fault(): string | undefined {
    return this.machineFault ?? this.storeFault;
  }

  /** For after a failure that may be this executor's own. A sick one fails fast, and would win the whole queue. */
  async selfTest(): Promise<void> {
    const hasEnded = await orNothingAfter(Promise.all([this.check(), this.testStore()]), QUICK_TEST_MS);
    if (!hasEnded && this.storeTest) this.storeFault ??= "the store does not answer";
    this.report();
  }

  close(): void {
    this.isClosed = true;
  }

  private async keepChecking(): Promise<void> {
    while (!(await sleep(CHECK_INTERVAL_MS, undefined, { ref: false })) && !this.isClosed) {
      if (this.storeFault) void this.testStore();
      await this.check();
    }
  }

  private async check(): Promise<void> {
    const { scratchFolder, paths } = this.options;
    const checks = [writeFile(join(scratchFolder, "ready"), "ready"), ...paths.map((path) => access(path))];
    this.machineFault = await Promise.all(checks).then(() => undefined, messageOf);
    this.report();
  }

  private testStore(): Promise<void> {
    this.storeTest ??= this.options
      .testStore()
      .then(() => undefined, messageOf)
      .then((fault) => {
        [this.storeFault, this.storeTest] = [fault, undefined];
        this.report();
      });
    return this.storeTest;
  }

  private report(): void {
    const { fault, wasReady, options } = this;
    if (fault && wasReady) options.log.error({ error: fault }, "the executor is not ready, and takes no actions");
    if (!fault && !wasReady) options.log.info({}, "the executor is ready again");
    this.wasReady = !fault;
  }
}
