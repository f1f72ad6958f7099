import type { Usage } from "./sandbox.js";

export interface Launch {
  readonly argv: readonly [string, ...string[]];
  readonly environment: Readonly<Record<string, string>>;
  readonly cwd: string;
  /** The process only sets the scene, so its own memory is not the command's. */
  readonly isWrapper?: boolean;
  /** The paths to open as descriptors 0, 1, 2 and so on. */
  readonly stdio: readonly string[];
}

export type ToLauncher =
  | { readonly kind: "start"; readonly id: number; readonly launch: Launch }
  | { readonly kind: "kill"; readonly id: number }
  | { readonly kind: "measure"; readonly id: number };

export type FromLauncher =
  | { readonly kind: "started"; readonly id: number; readonly pid: number }
  | { readonly kind: "refused"; readonly id: number; readonly errno: string }
  | { readonly kind: "measured"; readonly id: number; readonly usage: Usage }
  | { readonly kind: "exited"; readonly id: number; readonly waitStatus: number; readonly usage: Usage };
