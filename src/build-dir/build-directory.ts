import type { Digest } from "../reapi/digest.js";
import type { Folder } from "./folder.js";

/** A place where commands see an input root. It serves one action after another. */
export interface BuildDirectory {
  /** The input root on this machine. */
  readonly path: string;
  /**
   * Makes the directory show exactly this tree, whatever the last command did to it.
   * Gives the paths of earlier inputs that were found changed or deleted.
   */
  stage(root: Digest, signal: AbortSignal): Promise<string[]>;
  /** For making the parents of outputs and collecting the outputs. The caller closes it. */
  open(): Promise<Folder>;
  /** A build directory at a new path inside this one, which then must not be staged again. */
  createNested(parent: string, name: string): Promise<BuildDirectory>;
  dispose(): Promise<void>;
}

export interface BuildDirectories {
  create(): Promise<BuildDirectory>;
}
