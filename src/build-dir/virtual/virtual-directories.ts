import { join } from "node:path";
import type { PathList } from "../../base/paths/path-tree.js";
import { hearthV1, pack } from "../../reapi/wire/messages.js";
import { type BlobSource, refOf } from "../../virtual-fs/blob-source.js";
import { MountedFileSystem, type MountOptions } from "../../virtual-fs/mounted-file-system.js";
import { fromRawName, toRawName } from "../../virtual-fs/raw-name.js";
import type { NodeAddress, Staging } from "../../virtual-fs/thread-messages.js";
import { fileTimeNs, millisOfNanos } from "../../virtual-fs/tree/file-clock.js";
import type { BuildDirectories, BuildDirectory, DirectoryReport, DirectoryUse } from "../build-directory.js";
import { InputClock } from "../input-clock.js";
import { VirtualFolder } from "./virtual-folder.js";

/** A worker that leaks a descriptor never closes it. After this its output is taken as it stands. */
const WRITERS_TIMEOUT_MS = 3000;

/** Build directories on FUSE: an input root appears at once, and each part is fetched when it is first touched. */
export class VirtualDirectories implements BuildDirectories {
  private lastId = 0;

  static async mount(
    options: Omit<MountOptions, "sourceOf"> & { readonly source: BlobSource },
  ): Promise<VirtualDirectories> {
    const suppliers = new Map<number, BlobSource["supply"]>();
    const sourceOf = (workspace: number): BlobSource => ({ ...options.source, supply: suppliers.get(workspace) });
    return new VirtualDirectories(
      await MountedFileSystem.mount({ ...options, sourceOf }),
      options.mountPoint,
      suppliers,
    );
  }

  private constructor(
    private readonly fileSystem: MountedFileSystem,
    private readonly mountPoint: string,
    private readonly suppliers: Map<number, BlobSource["supply"]>,
  ) {}

  create(use: DirectoryUse): Promise<BuildDirectory> {
    return this.createIn({ path: this.mountPoint }, String(this.lastId + 1), use);
  }

  close(): Promise<void> {
    return this.fileSystem.close();
  }

  private async createIn(
    parent: { path: string; address?: NodeAddress },
    name: string,
    use: DirectoryUse,
  ): Promise<BuildDirectory> {
    const { fileSystem } = this;
    const [workspace, path, clock] = [++this.lastId, join(parent.path, name), new InputClock(use)];
    await fileSystem.call("create", workspace, toRawName(name), parent.address);
    let tidied: Promise<unknown> = Promise.resolve();
    const nextStaging = (keep: PathList | undefined): Staging => {
      clock.advance();
      return { keep: keep && mapPaths(keep, toRawName), inputTimeMs: clock.timeMs };
    };
    return {
      path,
      stage: async (root, _, { keep, observe = false, supply } = {}): Promise<string[]> => {
        await tidied;
        this.suppliers.set(workspace, supply);
        const lost = await fileSystem.call("stage", workspace, refOf(root), { ...nextStaging(keep), observe });
        await clock.waitUntilPast(() => millisOfNanos(fileTimeNs()));
        return lost;
      },
      open: async () => new VirtualFolder(fileSystem, { workspace, names: [] }, performance.now() + WRITERS_TIMEOUT_MS),
      async finish(): Promise<DirectoryReport> {
        const { usage, fault, observed } = await fileSystem.call("report", workspace);
        clock.noteUse();
        return { metadata: [pack(hearthV1.FilePoolUsage, usage)], observed, error: fault && fileSystem.errorOf(fault) };
      },
      tidy(keep): void {
        // The pool is shared, so an idle directory must not sit on its outputs. The next staging does this again.
        tidied = tidied.then(() => fileSystem.call("tidy", workspace, nextStaging(keep))).catch(() => {});
      },
      adoptChanges: async () => mapPaths(await fileSystem.call("adoptChanges", workspace), fromRawName),
      createNested: (below, nestedName) => {
        const address = { workspace, names: below.split("/").map(toRawName) };
        return this.createIn({ path: join(path, below), address }, nestedName, "worker");
      },
      dispose: () => fileSystem.call("dispose", workspace).finally(() => this.suppliers.delete(workspace)),
    };
  }
}

function mapPaths({ directories, leaves }: PathList, map: (path: string) => string): PathList {
  return { directories: directories.map(map), leaves: leaves.map(map) };
}
