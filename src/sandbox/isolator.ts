import type { Owner } from "../base/os/owner.js";
import type { SavedProcess } from "./checkpoint/checkpoint.js";
import type { Exit, ProcessSpec } from "./sandbox.js";

export interface IsolationSpec extends Pick<ProcessSpec, "root" | "network" | "image" | "mayBeSaved"> {
  /** The sandbox is then for CRIU, which stays root: what it restores has its old user. */
  readonly restoreFrom?: SavedProcess;
}

/** One layer of isolation around one command. */
export interface IsolationLayer {
  /** A command that sets the layer up, and then runs its remaining arguments inside it. */
  readonly prefix: readonly string[];
  /** Where the input root is from the inside, if that is somewhere else. */
  readonly root?: string;
  /** Where the command's own root is in its mount namespace, if it has changed root. */
  readonly chroot?: string;
  /** Defaults for the command's environment. */
  readonly environment?: ReadonlyMap<string, string>;
  /** The folders of the cgroups that the command is put in. */
  readonly cgroups?: readonly string[];
  /** The prefix has made a network namespace, and has run `OPEN_SOCKETS` in it. */
  readonly hasOwnNetwork?: boolean;
  raiseLimits?(commands: number): Promise<void>;
  /** Called once every process inside has gone. It may say more of how the command ended. */
  tearDown?(exit: Exit): Promise<Partial<Exit>>;
}

/** Namespaces, or a cgroup. */
export interface Isolator {
  readonly owner?: Owner;
  /** `outer` are the layers that will be around this one. */
  setUp(spec: IsolationSpec, outer: readonly IsolationLayer[]): Promise<IsolationLayer>;
}
