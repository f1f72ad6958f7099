import { pace } from "../base/async/pace.js";
import { blobKey, type Digest } from "../reapi/digest.js";
import type { InputDirectory, InputSymlink } from "../reapi/directory.js";

/** A blob, or a directory with all that is below it. */
export type Pinned = { readonly kind: "file" | "directory"; readonly digest: Digest } | InputSymlink;

/** What queued and running actions, and live workers, need of the cache. */
export class Pins {
  private readonly pinned = new Set<readonly Pinned[]>();

  /** Costs nothing until an eviction asks. Gives the function that unpins them. */
  pin(entries: readonly Pinned[]): () => void {
    const own = [...entries];
    this.pinned.add(own);
    return () => void this.pinned.delete(own);
  }

  /** `load` must not write to a store, since the store that asks is waiting for the answer. */
  async neededKeys(load: (digest: Digest) => Promise<InputDirectory | undefined>): Promise<Set<string>> {
    const [keys, walked] = [new Set<string>(), new Set<string>()];
    const pending: Iterable<Pinned>[] = [...this.pinned];
    for (let entries = pending.pop(); entries; entries = pending.pop()) {
      for (const entry of entries) {
        if (entry.kind === "symlink") continue;
        const key = blobKey(entry.digest);
        keys.add(key);
        if (entry.kind === "file" || walked.has(key)) continue;
        walked.add(key);
        pending.push((await load(entry.digest))?.values() ?? []);
      }
      await pace();
    }
    return keys;
  }
}
