import type { HearthError } from "../base/errors.js";
import type { PathList } from "../base/paths/path-tree.js";
import type { LazyClient } from "../jobs/lazy-client.js";
import type { Observed } from "../jobs/observed.js";
import type { Digest } from "../reapi/digest.js";
import type { Any } from "../reapi/wire/messages.js";
import type { Folder } from "./folder.js";

/** A one-shot action ends before the next staging. A worker lives on in the directory. */
export type DirectoryUse = "one-shot" | "worker";

export interface DirectoryReport {
  /** The command was denied an input or room to write, so nothing that it made can be trusted. */
  readonly error?: HearthError | undefined;
  readonly metadata: readonly Any[];
  /** Whole only for the first action in a directory: later ones may be answered from the kernel's caches. */
  readonly observed?: Observed | undefined;
}

/** A staging beside other commands changes only inputs, and leaves whatever those commands have made. */
export interface Neighbours {
  /** Their input roots, which agree with the new one wherever they overlap. */
  readonly roots: readonly Digest[];
  /** The new command's outputs. An earlier command may have left something there, which is removed. */
  readonly outputs: readonly string[];
}

export interface StageOptions {
  /** What stays where it is though it is no input, for a worker's sake. An input of the same name still wins. */
  readonly keep?: PathList | undefined;
  /** Set if other commands are at work in the directory. Only one that has `isIntact` can be shared. */
  readonly beside?: Neighbours | undefined;
  /** Only a virtual directory can observe, or fetch from a lazy client. */
  readonly observe?: boolean;
  readonly supply?: LazyClient["supply"] | undefined;
}

/** A file that has been read for its digest, but not stored. */
export interface HashedOutput {
  /** From the input root, through no symlink. */
  readonly path: string;
  readonly digest: Digest;
  /** As it was before the file was read. */
  readonly mtimeMs: number;
}

/** A place where commands see an input root. It serves one action after another. */
export interface BuildDirectory {
  /** The input root on this machine. */
  readonly path: string;
  /**
   * Makes the directory show exactly this tree, whatever the last command did to it.
   * Gives the paths that a worker has lost: earlier inputs whose contents it changed or deleted, and what was to be kept
   * but had to give way to an input.
   */
  stage(root: Digest, signal: AbortSignal, options?: StageOptions): Promise<string[]>;
  /** For making the parents of outputs and collecting the outputs. The caller closes it. */
  open(): Promise<Folder>;
  /** Set if large outputs can be stored without a copy. The file is gone afterwards. */
  readonly moveOutput?: ((output: HashedOutput) => Promise<void>) | undefined;
  /** Whether every input is as it was staged. It changes nothing. */
  isIntact?(): Promise<boolean>;
  /** Reports on the action since the last staging. Its outputs may be gone afterwards. */
  finish(): Promise<DirectoryReport>;
  /** A hint that the outputs have been collected, so that the cleaning need not wait for the next staging. */
  tidy(keep?: PathList): void;
  /** Accepts what a starting worker has done to its inputs, and lists what is there beside them. */
  adoptChanges(): Promise<PathList>;
  /** A worker's build directory at a new path inside this one, which then must not be staged again. */
  createNested(parent: string, name: string): Promise<BuildDirectory>;
  dispose(): Promise<void>;
}

export interface BuildDirectories {
  /** Whether several commands can work in one directory at once. */
  readonly canBeShared?: boolean;
  create(use: DirectoryUse): Promise<BuildDirectory>;
}
