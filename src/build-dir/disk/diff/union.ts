import { pace } from "../../../base/async/pace.js";
import { type Digest, digestKey, digestOf } from "../../../reapi/digest.js";
import type { DirectorySource, InputDirectory, InputEntry } from "../../../reapi/directory.js";

/** No blob has this size, so no real directory can be taken for a union. */
const UNION_SIZE = -1;

/** Shows several trees as one. They must agree wherever they overlap. It lasts for one staging. */
export class Unions implements DirectorySource {
  private readonly members = new Map<string, readonly Digest[]>();
  private readonly merged = new Map<string, InputDirectory>();

  constructor(private readonly source: DirectorySource) {}

  of(first: Digest, others: readonly Digest[]): Digest {
    const distinct = new Map([first, ...others].map((digest) => [digestKey(digest), digest]));
    if (distinct.size === 1) return first;
    const { hash } = digestOf(first.fn, Buffer.from([...distinct.keys()].sort().join()));
    this.members.set(hash, [...distinct.values()]);
    return { fn: first.fn, hash, size: UNION_SIZE };
  }

  async load(digest: Digest): Promise<InputDirectory> {
    if (digest.size !== UNION_SIZE) return this.source.load(digest);
    const directory = this.merged.get(digest.hash) ?? (await this.merge(this.members.get(digest.hash) ?? []));
    this.merged.set(digest.hash, directory);
    return directory;
  }

  private async merge(members: readonly Digest[]): Promise<InputDirectory> {
    const entries = new Map<string, InputEntry>();
    const subdirectories = new Map<string, [Digest, ...Digest[]]>();
    for (const member of members) {
      for (const [name, entry] of await this.source.load(member)) {
        if (entry.kind !== "directory") entries.set(name, entry);
        else subdirectories.set(name, [entry.digest, ...(subdirectories.get(name) ?? [])]);
      }
      await pace();
    }
    for (const [name, [first, ...others]] of subdirectories)
      entries.set(name, { kind: "directory", digest: this.of(first, others) });
    return entries;
  }
}
