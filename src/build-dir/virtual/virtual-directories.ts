import { join } from "node:path";
import { hearthV1, pack } from "../../reapi/messages.js";
import type { BuildDirectories, BuildDirectory, DirectoryReport } from "../build-directory.js";
import { type BlobSource, refOf } from "./blob-source.js";
import { MountedFileSystem, type MountOptions } from "./mounted-file-system.js";
import { toRawName } from "./raw-name.js";
import type { NodeAddress } from "./thread-messages.js";
import { VirtualFolder } from "./virtual-folder.js";

/** A worker that leaks a descriptor never closes it. After this its output is taken as it stands. */
const WRITERS_PATIENCE_MS = 3000;

/** Build directories on FUSE: an input root appears at once, and each part is fetched when it is first touched. */
export class VirtualDirectories implements BuildDirectories {
  private readonly fileSystem: MountedFileSystem;
  private readonly suppliers = new Map<number, BlobSource["supply"]>();
  private lastId = 0;

  constructor(private readonly options: Omit<MountOptions, "sourceOf"> & { readonly source: BlobSource }) {
    this.fileSystem = new MountedFileSystem({
      ...options,
      sourceOf: (workspace) => ({ ...options.source, supply: this.suppliers.get(workspace) }),
    });
  }

  create(): Promise<BuildDirectory> {
    return this.createIn(this.options.mountPoint, String(this.lastId + 1), undefined);
  }

  close(): Promise<void> {
    return this.fileSystem.close();
  }

  private async createIn(parentPath: string, name: string, parent: NodeAddress | undefined): Promise<BuildDirectory> {
    const { fileSystem } = this;
    const [workspace, path] = [++this.lastId, join(parentPath, name)];
    await fileSystem.call("create", workspace, toRawName(name), parent);
    let tidied: Promise<unknown> = Promise.resolve();
    return {
      path,
      stage: async (root, _, { observe = false, supply } = {}): Promise<string[]> => {
        await tidied;
        this.suppliers.set(workspace, supply);
        return fileSystem.call("stage", workspace, refOf(root), observe);
      },
      open: async () =>
        new VirtualFolder(fileSystem, { workspace, names: [] }, performance.now() + WRITERS_PATIENCE_MS),
      async finish(): Promise<DirectoryReport> {
        const { usage, fault, observed } = await fileSystem.call("report", workspace);
        // The pool is shared, so an idle directory must not sit on its outputs. The next staging does this again.
        tidied = fileSystem.call("tidy", workspace).catch(() => {});
        return { metadata: [pack(hearthV1.FilePoolUsage, usage)], observed, error: fault && fileSystem.errorOf(fault) };
      },
      createNested: (below, nestedName) =>
        this.createIn(join(path, below), nestedName, { workspace, names: below.split("/").map(toRawName) }),
      dispose: () => fileSystem.call("dispose", workspace).finally(() => this.suppliers.delete(workspace)),
    };
  }
}
