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
  /** The folders of the cgroups that the command is put in. */
  readonly cgroups?: readonly string[];
  /** The prefix has made a network namespace, and has run `OPEN_SOCKETS` in it. */
  readonly hasOwnNetwork?: boolean;
  /** Called once every process inside has gone. It may say more of how the command ended. */
  takeDown?(exit: Exit): Promise<Partial<Exit>>;
}

/** Namespaces, or a cgroup. */
export interface Enclosure {
  readonly owner?: Owner;
  /** `outer` are the layers that will be around this one. */
  build(scene: Scene, outer: readonly Walls[]): Promise<Walls>;
}
