import { linkSync, renameSync, unlinkSync } from "node:fs";
import { abortable } from "../../../base/async/abort.js";
import type { Digest } from "../../../reapi/digest.js";
import type { Place } from "../disk-folder.js";
import type { Clone, LargeFiles, MovedFile } from "../large-files.js";
import type { SharedFile, SharedFiles } from "./shared-files.js";
import { createStub, hasOwnBytes } from "./stubs.js";

/** Stages a large file as a stub, in a time that does not depend on its size. */
export class OverlayFiles implements LargeFiles {
  private lastName = 0;

  /** The transit folder is given as the mount shows it, and as the upper layer holds it. */
  constructor(
    private readonly transit: { readonly merged: string; readonly upper: string },
    private readonly shared: SharedFiles,
  ) {}

  async clone(digest: Digest, { held, signal }: { held: Set<SharedFile>; signal: AbortSignal }): Promise<Clone> {
    const shared = await abortable(this.shared.acquire(digest, held), signal);
    const { merged, upper } = this.newPaths();
    return { path: merged, descriptor: createStub(upper, { name: shared.name, size: digest.size }), shared };
  }

  areIntact(files: Iterable<SharedFile>): Promise<boolean> {
    return this.shared.areIntact(files);
  }

  moveOut({ folder, name }: Place): MovedFile {
    const { merged, upper } = this.newPaths();
    renameSync(folder.pathOf(name), merged);
    if (!hasOwnBytes(upper)) return { path: merged, isPlain: false };
    // The mount must see its name go, or it would hold on to the file.
    const path = this.newPaths().upper;
    linkSync(upper, path);
    unlinkSync(merged);
    return { path, isPlain: true };
  }

  private newPaths(): { merged: string; upper: string } {
    const name = ++this.lastName;
    return { merged: `${this.transit.merged}/${name}`, upper: `${this.transit.upper}/${name}` };
  }
}
