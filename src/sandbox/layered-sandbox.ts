import { LRUCache } from "lru-cache";
import type { Owner } from "../base/os/owner.js";
import type { IsolationLayer, IsolationSpec, Isolator } from "./isolator.js";
import type { Launcher } from "./launcher/launcher.js";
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
  readonly layers: readonly IsolationLayer[];
  hasEnded: boolean;
}

/** Runs each command within isolation layers of its own, the first isolator's outermost. */
export class LayeredSandbox implements Sandbox {
  readonly owner: Owner | undefined;
  /** Unused sandboxes by input root. Preparing one takes longer than many an action. */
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

  expect(root: string): void {
    // If it cannot be prepared, `startOneShot` will try again and tell why.
    if (!this.standby.has(root))
      this.standby.set(
        root,
        this.prepare({ root, network: false }, "file").catch(() => undefined),
      );
  }

  async startOneShot(spec: ProcessSpec): Promise<OneShotProcess> {
    const { supervisor, layers } =
      (spec.network ? undefined : await this.takeStandby(spec.root)) ?? (await this.prepare(spec, "file"));
    return supervisor.runOneShot(seenFromInside(spec, layers));
  }

  async startPiped(spec: ProcessSpec): Promise<PipedProcess> {
    const { supervisor, layers } = await this.prepare(spec, "output");
    return supervisor.runPiped(seenFromInside(spec, layers));
  }

  private async takeStandby(root: string): Promise<PreparedSandbox | undefined> {
    const waiting = this.standby.get(root);
    this.standby.delete(root);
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
      const prepared = { supervisor: new Supervisor({ ...launched, exited }), layers, hasEnded: false };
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

function seenFromInside(spec: ProcessSpec, layers: readonly IsolationLayer[]): ProcessSpec {
  const defaults = layers.flatMap((layer) => [...(layer.environment ?? [])]);
  return {
    ...spec,
    root: layers.findLast((layer) => layer.root)?.root ?? spec.root,
    environment: new Map([...DEFAULT_ENVIRONMENT, ...defaults, ...spec.environment]),
  };
}
