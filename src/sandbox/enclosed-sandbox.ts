import { LRUCache } from "lru-cache";
import type { Enclosure, Scene, Walls } from "./enclosure.js";
import type { Launcher } from "./launcher.js";
import {
  DEFAULT_ENVIRONMENT,
  DEFAULT_PATH,
  type Exit,
  type OneShotProcess,
  type Owner,
  type PipedProcess,
  type ProcessSpec,
  type Sandbox,
} from "./sandbox.js";
import { SUPERVISOR, Supervisor, supervisorStreams } from "./supervisor.js";

/** Long enough for the next action of a build, short enough not to hold a deleted directory for long. */
const STANDBY_MS = 30_000;

interface Stage {
  readonly supervisor: Supervisor;
  readonly walls: readonly Walls[];
  hasEnded: boolean;
}

/** Runs each command within walls of its own, the first enclosure's outermost. */
export class EnclosedSandbox implements Sandbox {
  readonly owner: Owner | undefined;
  /** Unused stages by input root. Putting one up takes longer than many an action. */
  private readonly standby: LRUCache<string, Promise<Stage | undefined>>;

  constructor(
    private readonly launcher: Launcher,
    private readonly enclosures: readonly Enclosure[],
    maxStandby: number,
  ) {
    this.owner = enclosures.find((enclosure) => enclosure.owner)?.owner;
    this.standby = new LRUCache({
      max: maxStandby,
      ttl: STANDBY_MS,
      ttlAutopurge: true,
      dispose: (stage, _, reason): void => {
        if (reason !== "delete") void stage.then((unused) => unused?.supervisor.discard());
      },
    });
  }

  expect(root: string): void {
    // If it cannot be put up, `startOneShot` will try again and tell why.
    if (!this.standby.has(root))
      this.standby.set(
        root,
        this.putUp({ root, network: false }, "file").catch(() => undefined),
      );
  }

  async startOneShot(spec: ProcessSpec): Promise<OneShotProcess> {
    const { supervisor, walls } =
      (spec.network ? undefined : await this.takeStandby(spec.root)) ?? (await this.putUp(spec, "file"));
    return supervisor.runOneShot(seenFromInside(spec, walls));
  }

  async startPiped(spec: ProcessSpec): Promise<PipedProcess> {
    const { supervisor, walls } = await this.putUp(spec, "output");
    return supervisor.runPiped(seenFromInside(spec, walls));
  }

  private async takeStandby(root: string): Promise<Stage | undefined> {
    const waiting = this.standby.get(root);
    this.standby.delete(root);
    const stage = await waiting;
    if (!stage?.hasEnded) return stage;
    stage.supervisor.discard();
    return undefined;
  }

  private async putUp(scene: Scene, output: "file" | "output"): Promise<Stage> {
    const walls: Walls[] = [];
    const takeDown = async (exit: Exit): Promise<Exit> =>
      Object.assign({}, exit, ...(await Promise.all(walls.map((wall) => wall.takeDown?.(exit)))));
    try {
      for (const enclosure of this.enclosures) walls.push(await enclosure.build(scene, walls));
      const [first = "", ...rest] = [...walls.flatMap((wall) => wall.prefix), ...SUPERVISOR];
      const isWrapper = walls.some((wall) => wall.root);
      const launched = await this.launcher.launch(
        { argv: [first, ...rest], environment: { PATH: DEFAULT_PATH }, cwd: "/", isWrapper, isSupervised: true },
        supervisorStreams(output),
        this.owner,
      );
      const exited = launched.exited.then(takeDown, (error: unknown) =>
        takeDown({ code: 1 }).then(() => Promise.reject(error)),
      );
      const stage = { supervisor: new Supervisor({ ...launched, exited }), walls, hasEnded: false };
      const markEnded = (): void => {
        stage.hasEnded = true;
      };
      exited.then(markEnded, markEnded);
      if (walls.some((wall) => wall.hasOwnNetwork)) {
        await stage.supervisor.waitUntilReady();
        await launched.query("addLoopbackAddresses");
      }
      return stage;
    } catch (error) {
      await takeDown({ code: 1 });
      throw error;
    }
  }
}

function seenFromInside(spec: ProcessSpec, walls: readonly Walls[]): ProcessSpec {
  const defaults = walls.flatMap((wall) => [...(wall.environment ?? [])]);
  return {
    ...spec,
    root: walls.findLast((wall) => wall.root)?.root ?? spec.root,
    environment: new Map([...DEFAULT_ENVIRONMENT, ...defaults, ...spec.environment]),
  };
}
