import type { PathList } from "../../base/paths/path-tree.js";
import { selfAndParents } from "../../base/paths/resolve-path.js";
import type { BuildDirectory } from "../../build-dir/build-directory.js";
import { requiredFolders } from "../../build-dir/required-folders.js";
import type { Command } from "../../reapi/command.js";
import type { WorkerKey } from "../planning/worker-key.js";
import type { RequestDirectory, StagedJob, WorkerHome } from "./worker-home.js";
import { makeScratchFolder } from "./worker-home.js";

/**
 * For a worker that takes one request at a time, in its own working directory. What a request leaves there goes. What
 * the process made as it started up stays, and so does any folder that one of its processes is in or has open.
 */
export class SingleplexHome implements WorkerHome {
  private own: PathList = { directories: [], leaves: [] };
  private openDirectories: readonly string[] = [];
  private command: Command | undefined;

  constructor(
    private readonly directory: BuildDirectory,
    private readonly key: WorkerKey,
  ) {}

  async stage({ inputRoot, command }: StagedJob, signal: AbortSignal): Promise<RequestDirectory> {
    const { directory } = this;
    this.command = command;
    const lost = await directory.stage(inputRoot, signal, { keep: this.keptFor(command) });
    await makeScratchFolder(directory, this.key);
    const release = (): void => directory.tidy(this.keptFor(command));
    return { directory, sandboxDir: "", toolIsDamaged: await this.needsAnyOf(lost), release };
  }

  /** `others` have been staged in the directory too. */
  async noteStartUp(others: readonly Command[] = []): Promise<void> {
    const { directories, leaves } = await this.directory.adoptChanges();
    const commands = this.command ? [this.command, ...others] : others;
    const madeByHearth = new Set(commands.flatMap((it) => [...requiredFolders(it)]).flatMap(selfAndParents));
    this.own = { directories: directories.filter((path) => !madeByHearth.has(path)), leaves };
  }

  async ownFiles(): Promise<PathList> {
    return this.own;
  }

  noteOwnFiles(own: PathList): void {
    this.own = own;
  }

  noteOpenDirectories(paths: readonly string[]): void {
    this.openDirectories = paths;
  }

  async needsAnyOf(lost: readonly string[]): Promise<boolean> {
    if (lost.length === 0) return false;
    const toolPaths = new Set((await this.key.tool.entries()).keys());
    const { directories, leaves } = this.own;
    const needed = [this.key.workingDirectory, ...toolPaths, ...directories, ...leaves, ...this.openDirectories];
    const neededAndParents = new Set(needed.flatMap(selfAndParents));
    return lost.some((path) => neededAndParents.has(path) || selfAndParents(path).some((it) => toolPaths.has(it)));
  }

  dispose(): Promise<void> {
    return this.directory.dispose();
  }

  /** Nothing that a request declares as an output is kept, or it could be returned for a request that did not make it. */
  private keptFor(command: Command): PathList {
    // The working directory, as an output, holds the worker's files in any case.
    const declared = command.outputs.map(({ path }) => path).filter((path) => path !== command.workingDirectory);
    const scratch = this.key.scratchFolder ? [this.key.scratchFolder] : [];
    const emptied = new Set([...declared, ...scratch]);
    const mayStay = (path: string): boolean => !selfAndParents(path).some((it) => emptied.has(it));
    this.own = { directories: this.own.directories.filter(mayStay), leaves: this.own.leaves.filter(mayStay) };
    const inUse = [...this.openDirectories.filter(mayStay), ...requiredFolders(command), ...scratch];
    return { directories: [...this.own.directories, ...inUse], leaves: this.own.leaves };
  }
}
