import { LRUCache } from "lru-cache";
import { type Digest, digestKey } from "../reapi/digest.js";
import { type DirectorySource, type InputDirectory, parseDirectory } from "../reapi/directory.js";
import { type BlobStore, readInput } from "./blob-store.js";

/** At about 300 bytes an entry, 75 MB. */
const MAX_CACHED_ENTRIES = 250_000;

/** Keeps parsed directories, since successive actions share nearly all of theirs. */
export class DirectoryCache implements DirectorySource {
  private readonly cache = new LRUCache<string, InputDirectory>({
    maxSize: MAX_CACHED_ENTRIES,
    sizeCalculation: (directory) => directory.size + 2,
  });

  constructor(private readonly blobs: BlobStore) {}

  /** Only what is in memory. */
  peek(digest: Digest): InputDirectory | undefined {
    return this.cache.peek(digestKey(digest));
  }

  async load(digest: Digest): Promise<InputDirectory> {
    const key = digestKey(digest);
    let directory = this.cache.get(key);
    if (!directory) {
      directory = parseDirectory(await readInput(this.blobs, digest), digest);
      this.cache.set(key, directory);
    }
    return directory;
  }
}
