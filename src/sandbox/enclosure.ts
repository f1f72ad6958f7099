import type { Exit, Owner, ProcessSpec } from "./sandbox.js";

export type Scene = Pick<ProcessSpec, "root" | "network">;

/** One layer of walls around one command. */
export interface Walls {
  /** A command that puts up the walls, and then runs its remaining arguments inside them. */
  readonly prefix: readonly string[];
  /** Where the input root is from the inside, if that is somewhere else. */
  readonly root?: string;
  /** Defaults for the command's environment. */
  readonly environment?: ReadonlyMap<string, string>;
  /** Called once every process inside has gone. It may say more of how the command ended. */
  takeDown?(exit: Exit): Promise<Partial<Exit>>;
}

/** Namespaces, or a cgroup. */
export interface Enclosure {
  readonly owner?: Owner;
  build(scene: Scene): Promise<Walls>;
}
