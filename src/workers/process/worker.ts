import type { BuildDirectories } from "../../build-dir/build-directory.js";
import { asksForNetwork } from "../../reapi/platform.js";
import type { Sandbox, Usage } from "../../sandbox/sandbox.js";
import { type ColdCause, ColdReason } from "../cold-reason.js";
import { MultiplexHome } from "../home/multiplex-home.js";
import { SingleplexHome } from "../home/singleplex-home.js";
import type { ToolTreeParts } from "../home/tool-tree.js";
import type { RequestDirectory, StagedJob, WorkerHome } from "../home/worker-home.js";
import type { WorkerKey } from "../planning/worker-key.js";
import type { Protocol } from "../protocols/protocol.js";
import { GrowthWatch } from "./growth-watch.js";
import { LogTail } from "./log-tail.js";
import { WorkerProcess } from "./worker-process.js";

export interface WorkerParts extends ToolTreeParts {
  readonly sandbox: Sandbox;
  readonly buildDirectories: BuildDirectories;
}

export interface WorkerSpec {
  readonly id: number;
  readonly key: WorkerKey;
  readonly protocol: Protocol;
  /** Why this process was needed. */
  readonly coldCause: ColdCause;
  /** What it is expected to take, until it has been measured. */
  readonly memoryBytes: number;
  /** Called when the process has ended, for whatever reason. */
  onEnd(): void;
  releaseTool(): void;
}

/** One tool process with its directory. Both come into being on first use. */
export class Worker {
  readonly log = new LogTail();
  readonly growth = new GrowthWatch();
  /** Requests under way. */
  active = 0;
  answered = 0;
  lastUsedAt = performance.now();
  memoryBytes: number;
  /** Set once the worker takes no more requests. */
  retirement: ColdCause | undefined;
  private home: Promise<{ path: string; home: WorkerHome }> | undefined;
  private process: Promise<WorkerProcess> | undefined;
  private running: WorkerProcess | undefined;
  private lastRequestId = 0;
  private billedCpuMs = 0;

  constructor(
    readonly spec: WorkerSpec,
    private readonly parts: WorkerParts,
  ) {
    this.memoryBytes = spec.memoryBytes;
  }

  get isUsable(): boolean {
    return !this.retirement && this.running?.isHealthy !== false;
  }

  get hasStarted(): boolean {
    return this.running !== undefined;
  }

  retire(reason: ColdReason, explanation: string): void {
    this.retirement ??= { reason, explanation };
  }

  nextRequestId(): number {
    return this.spec.key.multiplex ? ++this.lastRequestId : 0;
  }

  async stage(job: StagedJob, signal: AbortSignal): Promise<RequestDirectory> {
    return (await this.openHome()).home.stage(job, signal);
  }

  /** Call after `stage`, which puts the tool in place. */
  connect(): Promise<WorkerProcess> {
    this.process ??= this.start();
    return this.process;
  }

  async measure(): Promise<Usage | undefined> {
    const usage = await this.running?.measure();
    if (usage) (await this.home)?.home.noteOpenDirectories?.(usage.openDirectories);
    // One that is still starting has yet to grow, and keeps the room that it was given.
    if (usage?.memoryBytes) this.memoryBytes = Math.max(usage.memoryBytes, this.answered > 0 ? 0 : this.memoryBytes);
    return usage;
  }

  /** Counts a request as answered. Gives the CPU time since the last one, and the memory now. */
  async noteAnswer(): Promise<Usage> {
    this.answered++;
    const cpuMs = Math.max(((await this.measure())?.cpuMs ?? 0) - this.billedCpuMs, 0);
    this.billedCpuMs += cpuMs;
    return { cpuMs, memoryBytes: this.memoryBytes };
  }

  /** Ends the process and fails its requests. */
  async kill(fault: string): Promise<void> {
    const process = await this.process?.catch(() => undefined);
    process?.kill(fault);
    await process?.ended;
  }

  /** Call once no request is under way. */
  async dispose(): Promise<void> {
    await this.kill("was stopped.");
    this.spec.releaseTool();
    await (await this.home?.catch(() => undefined))?.home.dispose();
  }

  private openHome(): Promise<{ path: string; home: WorkerHome }> {
    const { key } = this.spec;
    this.home ??= this.parts.buildDirectories.create("worker").then((root) => ({
      path: root.path,
      home: key.multiplex ? new MultiplexHome(root, key, this.parts) : new SingleplexHome(root, key),
    }));
    return this.home;
  }

  private async start(): Promise<WorkerProcess> {
    const { key, protocol, onEnd } = this.spec;
    const { argv, environment, workingDirectory } = key;
    const { path: root, home } = await this.openHome();
    const started = await this.parts.sandbox.startPiped({
      argv,
      environment,
      workingDirectory,
      root,
      network: asksForNetwork(key.platform),
    });
    this.running = new WorkerProcess(started, protocol, {
      log: this.log,
      onFirstRead: async () => home.noteStartUp?.(),
    });
    void this.running.ended.then(({ fault }) => {
      this.retire(ColdReason.REPLACED, `its last worker ${fault}`);
      onEnd();
    });
    return this.running;
  }
}
