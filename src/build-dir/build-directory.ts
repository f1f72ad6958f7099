import type { Digest } from "../reapi/digest.js";
import type { HearthError } from "../reapi/errors.js";
import type { LazyClient, Observed } from "../reapi/job.js";
import type { Any } from "../reapi/messages.js";
import type { Folder } from "./folder.js";

export interface DirectoryReport {
  /** The command was denied an input or room to write, so nothing that it made can be trusted. */
  readonly error?: HearthError | undefined;
  readonly metadata: readonly Any[];
  /** Whole only for the first action in a directory: later ones may be answered from the kernel's caches. */
  readonly observed?: Observed | undefined;
}

/** Only a virtual directory can do these. */
export interface StageOptions {
  readonly observe?: boolean;
  readonly supply?: LazyClient["supply"] | undefined;
}

/** A place where commands see an input root. It serves one action after another. */
export interface BuildDirectory {
  /** The input root on this machine. */
  readonly path: string;
  /**
   * Makes the directory show exactly this tree, whatever the last command did to it.
   * Gives the paths of earlier inputs that were found changed or deleted.
   */
  stage(root: Digest, signal: AbortSignal, options?: StageOptions): Promise<string[]>;
  /** For making the parents of outputs and collecting the outputs. The caller closes it. */
  open(): Promise<Folder>;
  /** Reports on the action since the last staging. Its outputs may be gone afterwards. */
  finish(): Promise<DirectoryReport>;
  /** A hint that no process is left in it, so that the cleaning need not wait for the next staging. */
  vacate?(): void;
  /** A build directory at a new path inside this one, which then must not be staged again. */
  createNested(parent: string, name: string): Promise<BuildDirectory>;
  dispose(): Promise<void>;
}

export interface BuildDirectories {
  create(): Promise<BuildDirectory>;
}
