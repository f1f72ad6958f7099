import type { PathList } from "../../base/paths/path-tree.js";
import type { BuildDirectory } from "../../build-dir/build-directory.js";
import { withFolder } from "../../build-dir/folder.js";
import { makeFolders } from "../../build-dir/required-folders.js";
import type { Job } from "../../jobs/job.js";
import type { WorkerKey } from "../planning/worker-key.js";

export type StagedJob = Pick<Job, "inputRoot" | "command">;

/** Where one request has its inputs and leaves its outputs. */
export interface RequestDirectory {
  readonly directory: BuildDirectory;
  /** From the process's working directory. Empty if that is the place. */
  readonly sandboxDir: string;
  /** The tool's own files have been changed or replaced, so the process is not what its key says. */
  readonly toolIsDamaged: boolean;
  /** Call once the outputs are collected. Says whether another request may have changed this one's inputs. */
  wasDisturbed?(): Promise<boolean>;
  release(): void;
}

/** The directory that a worker keeps for its life. */
export interface WorkerHome {
  stage(job: StagedJob, signal: AbortSignal): Promise<RequestDirectory>;
  /** The process has started up, and has yet to read a request. */
  noteStartUp?(): Promise<void>;
  /** What the process has made there, and may keep. */
  ownFiles(): Promise<PathList>;
  /** In place of `noteStartUp`, for a restored process. */
  noteOwnFiles?(own: PathList): void;
  /** The directories that its processes are in or have open, from the input root. */
  noteOpenDirectories?(paths: readonly string[]): void;
  dispose(): Promise<void>;
}

export async function makeScratchFolder(directory: BuildDirectory, { scratchFolder }: WorkerKey): Promise<void> {
  if (scratchFolder) await withFolder(directory.open(), (root) => makeFolders(root, [scratchFolder]));
}
