import { KeyedMutex } from "../../base/async/keyed-mutex.js";
import type { PathList } from "../../base/paths/path-tree.js";
import type { BuildDirectory } from "../../build-dir/build-directory.js";
import { withFolder } from "../../build-dir/folder.js";
import { makeRequiredFolders } from "../../build-dir/required-folders.js";
import type { Command } from "../../reapi/command.js";
import type { WorkerKey } from "../planning/worker-key.js";
import { SingleplexHome } from "./singleplex-home.js";
import type { RequestDirectory, StagedJob, WorkerHome } from "./worker-home.js";

interface Resident {
  readonly job: StagedJob;
  hadNeighbours: boolean;
}

/**
 * For a worker that takes several requests at once in its working directory, as under local Bazel. The pool gives it
 * only requests that are compatible. One that finds the directory empty of others gets it cleaned.
 */
export class SharedHome implements WorkerHome {
  private readonly alone: SingleplexHome;
  private readonly residents = new Set<Resident>();
  /** Until the process has started. */
  private early: Command[] | undefined = [];
  private readonly mutex = new KeyedMutex();

  constructor(
    private readonly directory: BuildDirectory,
    key: WorkerKey,
  ) {
    this.alone = new SingleplexHome(directory, key);
  }

  stage(job: StagedJob, signal: AbortSignal): Promise<RequestDirectory> {
    const { directory } = this;
    return this.mutex.run("", async () => {
      const others = [...this.residents];
      for (const other of others) other.hadNeighbours = true;
      this.early?.push(job.command);
      const toolIsDamaged =
        others.length > 0
          ? await this.stageBeside(job, others, signal)
          : (await this.alone.stage(job, signal)).toolIsDamaged;
      // Before the next staging, which must know these from what it may replace.
      await withFolder(directory.open(), (root) => makeRequiredFolders(root, job.command));
      const resident = { job, hadNeighbours: others.length > 0 };
      this.residents.add(resident);
      return {
        directory,
        sandboxDir: "",
        toolIsDamaged,
        wasDisturbed: async () => resident.hadNeighbours && !(await this.isIntact()),
        release: () => void this.residents.delete(resident),
      };
    });
  }

  noteStartUp(): Promise<void> {
    return this.mutex.run("", async () => {
      await this.alone.noteStartUp(this.early);
      this.early = undefined;
    });
  }

  ownFiles(): Promise<PathList> {
    return this.alone.ownFiles();
  }

  noteOwnFiles(own: PathList): void {
    this.early = undefined;
    this.alone.noteOwnFiles(own);
  }

  noteOpenDirectories(paths: readonly string[]): void {
    this.alone.noteOpenDirectories(paths);
  }

  dispose(): Promise<void> {
    return this.alone.dispose();
  }

  private async stageBeside(job: StagedJob, others: readonly Resident[], signal: AbortSignal): Promise<boolean> {
    const roots = others.map((other) => other.job.inputRoot);
    const outputs = job.command.outputs.map(({ path }) => path);
    return this.alone.needsAnyOf(await this.directory.stage(job.inputRoot, signal, { beside: { roots, outputs } }));
  }

  private isIntact(): Promise<boolean> {
    return this.mutex.run("", async () => (await this.directory.isIntact?.().catch(() => false)) === true);
  }
}
