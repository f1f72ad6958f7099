import { LRUCache } from "lru-cache";
import type { Owner } from "../base/os/owner.js";
import { type Checkpoint, findCriu, type SavedProcess } from "./checkpoint/checkpoint.js";
import { dump } from "./checkpoint/dump.js";
import { processesBeside } from "./checkpoint/frozen-tree.js";
import { type RestoreTools, restoreCommand, resume } from "./checkpoint/restore.js";
import type { IsolationLayer, IsolationSpec, Isolator } from "./isolator.js";
import type { Launched } from "./launcher/launched-process.js";
import type { Launcher } from "./launcher/launcher.js";
import { orIfGone } from "./launcher/procfs.js";
import {
  DEFAULT_ENVIRONMENT,
  DEFAULT_PATH,
  type Exit,
  type OneShotProcess,
  type PipedProcess,
  type ProcessSpec,
  type Sandbox,
} from "./sandbox.js";
import { SUPERVISOR, Supervisor, supervisorStreams } from "./supervisor.js";

/** Long enough for the next action of a build, short enough not to hold a deleted directory for long. */
const STANDBY_MS = 30_000;

interface PreparedSandbox {
  readonly supervisor: Supervisor;
  readonly launched: Launched;
  readonly layers: readonly IsolationLayer[];
  hasEnded: boolean;
}

/** Runs each command within isolation layers of its own, the first isolator's outermost. */
export class LayeredSandbox implements Sandbox {
  readonly owner: Owner | undefined;
  /** Unused sandboxes by input root and image. Preparing one takes longer than many an action. */
  private readonly standby: LRUCache<string, Promise<PreparedSandbox | undefined>>;

  constructor(
    private readonly launcher: Launcher,
    private readonly isolators: readonly Isolator[],
    maxStandby: number,
  ) {
    this.owner = isolators.find((isolator) => isolator.owner)?.owner;
    this.standby = new LRUCache({
      max: maxStandby,
      ttl: STANDBY_MS,
      ttlAutopurge: true,
      dispose: (prepared, _, reason): void => {
        if (reason !== "delete") void prepared.then((unused) => unused?.supervisor.discard());
      },
    });
  }

  expect(root: string, image?: string): void {
    // If it cannot be prepared, `startOneShot` will try again and tell why.
    if (!this.standby.has(`${root} ${image}`))
      this.standby.set(
        `${root} ${image}`,
        this.prepare({ root, image, network: false }, "file").catch(() => undefined),
      );
  }

  async releaseIdle(): Promise<boolean> {
    const unused = [...this.standby.values()];
    this.standby.clear();
    const waiting = await Promise.all(unused);
    for (const prepared of waiting) prepared?.supervisor.discard();
    await Promise.allSettled(waiting.map((prepared) => prepared?.launched.exited));
    return waiting.length > 0;
  }

  async startOneShot(spec: ProcessSpec): Promise<OneShotProcess> {
    const { supervisor, layers } =
      (spec.network ? undefined : await this.takeStandby(`${spec.root} ${spec.image}`)) ??
      (await this.prepare(spec, "file"));
    return supervisor.runOneShot(seenFromInside(spec, layers));
  }

  async startPiped(spec: ProcessSpec): Promise<PipedProcess> {
    const prepared = await this.prepare(spec, "output");
    return this.withControls(
      await prepared.supervisor.runPiped(seenFromInside(spec, prepared.layers), chrootOf(prepared.layers)),
      prepared,
    );
  }

  async restore(root: string, restoreFrom: SavedProcess, image?: string): Promise<PipedProcess> {
    const { folder, checkpoint } = restoreFrom;
    const tools = this.checkpointTools();
    const spec = { root, image, network: false, workingDirectory: "", environment: new Map(), restoreFrom };
    const prepared = await this.prepare(spec, "output");
    const { launched, layers, supervisor } = prepared;
    const criu = await supervisor.runPiped(
      seenFromInside({ ...spec, argv: restoreCommand(checkpoint, tools, chrootOf(layers)) }, layers),
      chrootOf(layers),
    );
    try {
      const at = { ...tools, folder, root: checkpoint.root, mark: launched.mark };
      const pid = await resume(criu, { ...at, supervisor: (await launched.query("supervisor"))?.pid ?? 0 });
      const terminate = (): void => void (prepared.hasEnded || orIfGone(false, () => process.kill(-pid, "SIGTERM")));
      return this.withControls({ ...criu, terminate }, prepared, checkpoint.root);
    } catch (error) {
      criu.kill();
      await criu.exited.catch(() => {});
      for (const stream of [criu.stdout, criu.stderr]) stream.destroy();
      throw error;
    }
  }

  /** `restoredAs` is the command's PID in its sandbox, if it is not the supervisor's child. */
  private withControls(piped: PipedProcess, { launched, layers }: PreparedSandbox, restoredAs?: number): PipedProcess {
    return {
      ...piped,
      raiseLimits: async (commands): Promise<void> => {
        for (const layer of layers) await layer.raiseLimits?.(commands);
      },
      checkpoint: async (request): Promise<Checkpoint> => {
        const { pid: supervisor = 0, command } = (await launched.query("supervisor")) ?? {};
        const root =
          restoredAs ?? (await processesBeside(supervisor)).find(({ pid }) => pid === command)?.innerPid ?? 0;
        const inputRoot = layers.findLast((layer) => layer.root)?.root ?? "";
        return dump({ ...this.checkpointTools(), supervisor, root, inputRoot, chroot: chrootOf(layers) }, request);
      },
    };
  }

  private checkpointTools(): RestoreTools {
    const [criu, { owner }] = [findCriu(), this];
    if (!criu || !owner) throw new Error("checkpoints need CRIU, and a sandbox that root has made");
    return { criu, owner };
  }

  private async takeStandby(key: string): Promise<PreparedSandbox | undefined> {
    const waiting = this.standby.get(key);
    this.standby.delete(key);
    const prepared = await waiting;
    if (!prepared?.hasEnded) return prepared;
    prepared.supervisor.discard();
    return undefined;
  }

  private async prepare(spec: IsolationSpec, output: "file" | "output"): Promise<PreparedSandbox> {
    const layers: IsolationLayer[] = [];
    const tearDown = async (exit: Exit): Promise<Exit> =>
      Object.assign({}, exit, ...(await Promise.all(layers.map((layer) => layer.tearDown?.(exit)))));
    try {
      for (const isolator of this.isolators) layers.push(await isolator.setUp(spec, layers));
      const [first = "", ...rest] = [...layers.flatMap((layer) => layer.prefix), ...SUPERVISOR];
      const isWrapper = layers.some((layer) => layer.root);
      const launched = await this.launcher.launch(
        { argv: [first, ...rest], environment: { PATH: DEFAULT_PATH }, cwd: "/", isWrapper, isSupervised: true },
        supervisorStreams(output),
        this.owner,
      );
      const exited = launched.exited.then(tearDown, (error: unknown) =>
        tearDown({ code: 1 }).then(() => Promise.reject(error)),
      );
      const prepared = {
        supervisor: new Supervisor({ ...launched, exited }),
        launched: { ...launched, exited },
        layers,
        hasEnded: false,
      };
      const markEnded = (): void => {
        prepared.hasEnded = true;
      };
      exited.then(markEnded, markEnded);
      if (layers.some((layer) => layer.hasOwnNetwork)) {
        await prepared.supervisor.waitUntilReady();
        await launched.query("addLoopbackAddresses");
      }
      return prepared;
    } catch (error) {
      await tearDown({ code: 1 });
      throw error;
    }
  }
}

function chrootOf(layers: readonly IsolationLayer[]): string {
  return layers.map(({ chroot = "" }) => chroot).join("");
}

function seenFromInside(spec: ProcessSpec, layers: readonly IsolationLayer[]): ProcessSpec {
  const defaults = layers.flatMap((layer) => [...(layer.environment ?? [])]);
  return {
    ...spec,
    root: layers.findLast((layer) => layer.root)?.root ?? spec.root,
    environment: new Map([...DEFAULT_ENVIRONMENT, ...defaults, ...spec.environment]),
  };
}
