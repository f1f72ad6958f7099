import { messageOf } from "../../base/errors.js";
import type { PathList } from "../../base/paths/path-tree.js";
import type { BuildDirectories, BuildDirectory } from "../../build-dir/build-directory.js";
import { resolvedImageOf } from "../../reapi/container-image.js";
import { asksForNetwork } from "../../reapi/platform.js";
import type { Checkpoint } from "../../sandbox/checkpoint/checkpoint.js";
import type { PipedProcess, Sandbox, Usage } from "../../sandbox/sandbox.js";
import { type ColdCause, ColdReason } from "../cold-reason.js";
import { MultiplexHome } from "../home/multiplex-home.js";
import { SharedHome } from "../home/shared-home.js";
import { SingleplexHome } from "../home/singleplex-home.js";
import type { ToolTreeParts } from "../home/tool-tree.js";
import type { RequestDirectory, StagedJob, WorkerHome } from "../home/worker-home.js";
import type { WorkerKey } from "../planning/worker-key.js";
import type { Protocol } from "../protocols/protocol.js";
import type { SnapshotSource } from "../snapshots/snapshot-source.js";
import { Claims } from "./claims.js";
import { GrowthWatch } from "./growth-watch.js";
import { LogTail } from "./log-tail.js";
import { type ProcessHooks, WorkerProcess } from "./worker-process.js";

export interface WorkerParts extends ToolTreeParts {
  readonly sandbox: Sandbox;
  readonly buildDirectories: BuildDirectories;
  readonly snapshots?: SnapshotSource | undefined;
}

export interface WorkerSpec {
  readonly id: number;
  readonly key: WorkerKey;
  readonly protocol: Protocol;
  /** Its requests run together in its working directory. */
  readonly sharesDirectory: boolean;
  readonly usesSnapshots: boolean;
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
  readonly claims = new Claims();
  answered = 0;
  lastUsedAt = performance.now();
  memoryBytes: number;
  /** Set once the worker takes no more requests. */
  retirement: ColdCause | undefined;
  /** Why the process was needed and, if a restore failed, why it started cold. */
  coldCause: ColdCause;
  readonly startedAtMs = Date.now();
  /** As of its last answer. */
  cpuMs = 0;
  /** The requests that its snapshot had answered, if it was restored. */
  private inherited: number | undefined;
  private restoring: Promise<void> | undefined;
  private home: Promise<{ path: string; home: WorkerHome }> | undefined;
  private process: Promise<WorkerProcess> | undefined;
  private running: WorkerProcess | undefined;
  private lastRequestId = 0;

  constructor(
    readonly spec: WorkerSpec,
    private readonly parts: WorkerParts,
  ) {
    this.memoryBytes = spec.memoryBytes;
    this.coldCause = spec.coldCause;
  }

  /** Requests under way. */
  get active(): number {
    return this.claims.size;
  }

  get isRestored(): boolean {
    return this.inherited !== undefined;
  }

  /** All the requests that have warmed it. */
  get experience(): number {
    return (this.inherited ?? 0) + this.answered;
  }

  get takesManyRequests(): boolean {
    return this.spec.key.multiplex || this.spec.sharesDirectory;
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
    return this.takesManyRequests ? ++this.lastRequestId : 0;
  }

  async stage(job: StagedJob, signal: AbortSignal): Promise<RequestDirectory> {
    const { home } = await this.openHome();
    // No cancellation ends a restore: the next request would need it too.
    if (this.spec.usesSnapshots && this.parts.snapshots) this.restoring ??= this.restore(job, this.parts.snapshots);
    await this.restoring;
    return home.stage(job, signal);
  }

  /** Call while no request is under way. */
  async checkpoint(folder: string): Promise<{ checkpoint: Checkpoint; own: PathList } | undefined> {
    const [own, tool] = [await (await this.openHome()).home.ownFiles(), await this.spec.key.tool.entries()];
    const ownPaths = [...own.directories, ...own.leaves];
    const checkpoint = await this.running?.checkpoint({ folder, ownPaths, willBeStaged: (path) => tool.has(path) });
    return checkpoint && { checkpoint, own };
  }

  /** Call after `stage`, which puts the tool in place. */
  async connect(): Promise<WorkerProcess> {
    this.process ??= this.start();
    const process = await this.process;
    if (this.spec.sharesDirectory) await process.raiseLimits(this.active);
    return process;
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
    const cpuMs = Math.max(((await this.measure())?.cpuMs ?? 0) - this.cpuMs, 0);
    this.cpuMs += cpuMs;
    return { cpuMs, memoryBytes: this.memoryBytes };
  }

  /** Ends the process and fails its requests. */
  async kill(fault: string): Promise<void> {
    await this.restoring;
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
    const { key, sharesDirectory } = this.spec;
    const homeIn = (root: BuildDirectory): WorkerHome => {
      if (key.multiplex) return new MultiplexHome(root, key, this.parts);
      return sharesDirectory ? new SharedHome(root, key) : new SingleplexHome(root, key);
    };
    this.home ??= this.parts.buildDirectories
      .create("worker")
      .then((root) => ({ path: root.path, home: homeIn(root) }));
    return this.home;
  }

  /** If it fails, the process is started cold. */
  private async restore(job: StagedJob, snapshots: SnapshotSource): Promise<void> {
    const { key, protocol } = this.spec;
    const { path: root, home } = await this.openHome();
    // An input that is missing is no fault of the snapshot. The request's own staging will report it.
    const staged = await home.stage(job, new AbortController().signal).catch(() => undefined);
    if (!staged) return;
    staged.release();
    try {
      const restored = await snapshots.restore(key, { root, protocol: protocol.name });
      if (!restored) return;
      this.inherited = restored.requests;
      home.noteOwnFiles?.(restored.own);
      this.process = Promise.resolve(this.attach(restored.process, { log: this.log }));
      await this.measure();
    } catch (error) {
      const explanation = `its snapshot could not be restored: ${messageOf(error)}`;
      this.coldCause = { reason: ColdReason.RESTORE_FAILED, explanation };
    }
  }

  private async start(): Promise<WorkerProcess> {
    const { argv, environment, workingDirectory, platform } = this.spec.key;
    const { path: root, home } = await this.openHome();
    const spec = {
      argv,
      environment,
      workingDirectory,
      root,
      network: asksForNetwork(platform),
      mayBeSaved: this.spec.usesSnapshots && this.parts.snapshots !== undefined,
      image: resolvedImageOf(platform),
    };
    const onFirstRead = async (): Promise<void> => home.noteStartUp?.();
    return this.attach(await this.parts.sandbox.startPiped(spec), { log: this.log, onFirstRead });
  }

  private attach(process: PipedProcess, hooks: ProcessHooks): WorkerProcess {
    this.running = new WorkerProcess(process, this.spec.protocol, hooks);
    void this.running.ended.then(({ fault }) => {
      this.retire(ColdReason.REPLACED, `its last worker ${fault}`);
      this.spec.onEnd();
    });
    return this.running;
  }
}
