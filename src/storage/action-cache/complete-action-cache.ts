import { Code, hasCode } from "../../base/errors.js";
import { referencesOf } from "../../reapi/action-result.js";
import { type Digest, parseDigest } from "../../reapi/digest.js";
import type { DigestFunction } from "../../reapi/digest-function.js";
import { type ActionResult, decode, re } from "../../reapi/wire/messages.js";
import { type BlobStore, readWhole } from "../blobs/blob-store.js";
import { walkDirectories } from "../inputs/walk-directories.js";
import type { ActionCache } from "./action-cache.js";

/** Reports a hit only if the client can download every blob of it, and renews those blobs. */
export function withCompletenessCheck(inner: ActionCache, blobs: BlobStore): ActionCache {
  return {
    async get(action): Promise<ActionResult | undefined> {
      const result = await inner.get(action);
      return result && (await isComplete(result, action.actionDigest.fn, blobs)) ? result : undefined;
    },
    put: (action, result) => inner.put(action, result),
    remove: (action) => inner.remove(action),
  };
}

async function isComplete(result: ActionResult, fn: DigestFunction, blobs: BlobStore): Promise<boolean> {
  const allPresent = async (digests: readonly Digest[]): Promise<boolean> =>
    (await blobs.findMissing(digests)).length === 0;
  const filesOf = (directory: re.Directory.$Properties | null | undefined): Digest[] =>
    (directory?.files ?? []).map((file) => parseDigest(file.digest, fn, "an output file"));

  try {
    const { files, trees, rootDirectories } = referencesOf(result, fn);
    if (!(await allPresent(files))) return false;
    for (const digest of trees) {
      const tree = decode(re.Tree, await readWhole(blobs, digest), "an output directory");
      if (!(await allPresent([tree.root, ...tree.children].flatMap(filesOf)))) return false;
    }
    for (const root of rootDirectories) {
      for await (const { directory } of walkDirectories(blobs, root)) {
        if (!directory || !(await allPresent(filesOf(directory)))) return false;
      }
    }
    return true;
  } catch (error) {
    // A tree that is absent or malformed cannot be downloaded either.
    if (hasCode(error, Code.NOT_FOUND) || hasCode(error, Code.INVALID_ARGUMENT)) return false;
    throw error;
  }
}
