import { LRUCache } from "lru-cache";
import { type Digest, digestKey } from "../reapi/digest.js";
import type { DirectorySource, InputDirectory } from "../reapi/directory.js";
import { HearthError, invalidArgument } from "../reapi/errors.js";
import { Pacer } from "../reapi/pacer.js";
import { formatBytes, GiB } from "../reapi/units.js";
import type { BlobStore } from "./blob-store.js";

const MAX_DEPTH = 256;
const MAX_ENTRIES = 2_000_000;
const MAX_BYTES = 256 * GiB;

/** Staging still notices a blob that is evicted within this time. */
const TRUST_COMPLETE_SUBTREE_MS = 10_000;

interface Summary {
  readonly height: number;
  readonly entries: number;
  readonly bytes: number;
  readonly complete: boolean;
}

interface Walk {
  /** A small tree can name the same subtree billions of times; each is visited once. */
  readonly visited: Map<string, Summary>;
  readonly missing: Map<string, Digest>;
  readonly pacer: Pacer;
}

/** Checks an input root before it is queued: well formed, within the limits, and all there. */
export class InputChecker {
  private readonly recentlyComplete = new LRUCache<string, Summary>({ max: 50_000, ttl: TRUST_COMPLETE_SUBTREE_MS });

  constructor(
    private readonly blobs: BlobStore,
    private readonly directories: DirectorySource,
  ) {}

  /** Gives the blobs that the cache lacks, and renews the others. */
  async findMissing(root: Digest): Promise<Digest[]> {
    const walk: Walk = { visited: new Map(), missing: new Map(), pacer: new Pacer() };
    await this.visit(root, 0, walk);
    return [...walk.missing.values()];
  }

  private async visit(digest: Digest, depth: number, walk: Walk): Promise<Summary> {
    const key = digestKey(digest);
    const known = walk.visited.get(key) ?? this.recentlyComplete.get(key);
    if (depth + (known?.height ?? 0) > MAX_DEPTH) {
      throw invalidArgument(`the input root nests directories more than ${MAX_DEPTH} deep`);
    }
    if (known) return known;

    await walk.pacer.pace();
    const summary = await this.summarize(digest, depth, walk);
    walk.visited.set(key, summary);
    if (summary.complete) this.recentlyComplete.set(key, summary);
    return summary;
  }

  private async summarize(digest: Digest, depth: number, walk: Walk): Promise<Summary> {
    const directory = await this.loadIfPresent(digest);
    const needed = [digest];
    let [height, entries, bytes, complete] = [0, directory?.size ?? 0, 0, true];
    for (const entry of directory?.values() ?? []) {
      if (entry.kind === "file") {
        needed.push(entry.digest);
        bytes += entry.digest.size;
      } else if (entry.kind === "directory") {
        const child = await this.visit(entry.digest, depth + 1, walk);
        height = Math.max(height, child.height + 1);
        entries += child.entries;
        bytes += child.bytes;
        complete &&= child.complete;
      }
      if (entries > MAX_ENTRIES) throw invalidArgument(`the input root has more than ${MAX_ENTRIES} entries`);
      if (bytes > MAX_BYTES) throw invalidArgument(`the input root holds more than ${formatBytes(MAX_BYTES)}`);
    }
    const missing = directory ? await this.blobs.findMissing(needed) : needed;
    for (const blob of missing) walk.missing.set(digestKey(blob), blob);
    return { height, entries, bytes, complete: complete && missing.length === 0 };
  }

  private async loadIfPresent(digest: Digest): Promise<InputDirectory | undefined> {
    try {
      return await this.directories.load(digest);
    } catch (error) {
      if (error instanceof HearthError && error.missing.length > 0) return undefined;
      throw error;
    }
  }
}
