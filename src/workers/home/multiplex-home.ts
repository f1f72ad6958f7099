import type { PathList } from "../../base/paths/path-tree.js";
import { childPath, selfAndParents } from "../../base/paths/resolve-path.js";
import type { BuildDirectory } from "../../build-dir/build-directory.js";
import type { Digest } from "../../reapi/digest.js";
import type { WorkerKey } from "../planning/worker-key.js";
import { storeToolTree, type ToolTreeParts } from "./tool-tree.js";
import type { RequestDirectory, StagedJob, WorkerHome } from "./worker-home.js";
import { makeScratchFolder } from "./worker-home.js";

/** The name that Bazel gives the same folder. */
const SANDBOXES = "__sandbox";

/** For a multiplex worker. The process sees only its tool; each request has a kept directory below that. */
export class MultiplexHome implements WorkerHome {
  private readonly sandboxes: { readonly name: string; readonly directory: BuildDirectory; busy: boolean }[] = [];
  private lastName = 0;
  private toolStaged: Promise<void> | undefined;

  constructor(
    private readonly root: BuildDirectory,
    private readonly key: WorkerKey,
    private readonly parts: ToolTreeParts,
  ) {}

  async stage({ inputRoot }: StagedJob, signal: AbortSignal): Promise<RequestDirectory> {
    this.toolStaged ??= this.stageTool(inputRoot).catch((error: unknown) => {
      this.toolStaged = undefined;
      throw error;
    });
    await this.toolStaged;

    const sandbox = await this.takeSandbox();
    const release = (): void => {
      sandbox.directory.tidy();
      sandbox.busy = false;
    };
    try {
      await sandbox.directory.stage(inputRoot, signal);
    } catch (error) {
      release();
      throw error;
    }
    const sandboxDir = [SANDBOXES, sandbox.name, this.key.workingDirectory].filter(Boolean).join("/");
    return { directory: sandbox.directory, sandboxDir, toolIsDamaged: false, release };
  }

  async ownFiles(): Promise<PathList> {
    const { directories, leaves } = await this.root.adoptChanges();
    const sandboxes = childPath(this.key.workingDirectory, SANDBOXES);
    const isOwn = (path: string): boolean => !selfAndParents(path).includes(sandboxes);
    return { directories: directories.filter(isOwn), leaves: leaves.filter(isOwn) };
  }

  async dispose(): Promise<void> {
    await Promise.allSettled(this.sandboxes.map(({ directory }) => directory.dispose()));
    await this.root.dispose();
  }

  private async stageTool(inputRoot: Digest): Promise<void> {
    const { tool } = this.key;
    // An unmarked tool may load any input, so it gets all those of its first request.
    const tree = tool.marked ? await storeToolTree(inputRoot, await tool.entries(), this.parts) : inputRoot;
    // Other requests wait for this too, so the first one's cancellation must not end it.
    await this.root.stage(tree, new AbortController().signal);
    await makeScratchFolder(this.root, this.key);
  }

  private async takeSandbox(): Promise<MultiplexHome["sandboxes"][number]> {
    const free = this.sandboxes.find((sandbox) => !sandbox.busy);
    if (free) return Object.assign(free, { busy: true });
    const name = String(++this.lastName);
    const directory = await this.root.createNested(childPath(this.key.workingDirectory, SANDBOXES), name);
    const sandbox = { name, directory, busy: true };
    this.sandboxes.push(sandbox);
    return sandbox;
  }
}
