import { posix } from "node:path";
import { LRUCache } from "lru-cache";
import { type Digest, digestKey } from "../reapi/digest.js";
import type { DirectorySource } from "../reapi/directory.js";
import { Pacer } from "../reapi/pacer.js";
import { childPath } from "../reapi/resolve-path.js";
import { MiB } from "../reapi/units.js";
import type { Protocol } from "./protocols/protocol.js";

const MAX_CACHED_BYTES = 64 * MiB;

export interface InputListing {
  readonly protocol: Protocol;
  /** The paths are relative to this. */
  readonly workingDirectory: string;
}

/** Encodes the `inputs` of requests. A subtree that an earlier request had costs one look-up. */
export class InputLists {
  private readonly encoded = new LRUCache<string, Buffer>({
    maxSize: MAX_CACHED_BYTES,
    sizeCalculation: (bytes, key) => bytes.length + key.length + 256,
  });
  private readonly pacer = new Pacer();

  constructor(private readonly directories: DirectorySource) {}

  async encode(digest: Digest, listing: InputListing, path = ""): Promise<Buffer> {
    const { protocol, workingDirectory } = listing;
    const key = [protocol.name, digestKey(digest), workingDirectory, path].join("\0");
    const known = this.encoded.get(key);
    if (known) return known;

    const prefix = workingDirectory === "" ? path : posix.relative(`/${workingDirectory}`, `/${path}`);
    const parts: Uint8Array[] = [];
    for (const [name, entry] of await this.directories.load(digest)) {
      if (entry.kind === "file") parts.push(protocol.encodeInput(childPath(prefix, name), entry.digest.hash));
      if (entry.kind === "directory") parts.push(await this.encode(entry.digest, listing, childPath(path, name)));
      if (parts.length % 256 === 0) await this.pacer.pace();
    }
    const bytes = Buffer.concat(parts);
    this.encoded.set(key, bytes);
    return bytes;
  }
}
