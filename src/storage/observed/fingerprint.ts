import { createHash } from "node:crypto";
import { type Digest, digestKey } from "../../reapi/digest.js";
import type { DirectorySource, InputDirectory, InputEntry } from "../../reapi/directory.js";
import type { Observed } from "../../reapi/job.js";
import { Pacer } from "../../reapi/pacer.js";

/** Equal for two input roots only if an action that makes these observations cannot tell them apart. It is a stored format. */
export async function fingerprintOf(observed: Observed, root: Digest, directories: DirectorySource): Promise<string> {
  const [hash, pacer] = [createHash("sha256"), new Pacer()];
  const opened = new Map<string, InputDirectory | undefined>();

  const entryAt = async (path: string): Promise<InputEntry | undefined> => {
    const slash = path.lastIndexOf("/");
    if (path === "") return { kind: "directory", digest: root };
    return (await directoryAt(path.slice(0, Math.max(slash, 0))))?.get(path.slice(slash + 1));
  };
  const directoryAt = async (path: string): Promise<InputDirectory | undefined> => {
    if (!opened.has(path)) {
      const entry = await entryAt(path);
      opened.set(path, entry?.kind === "directory" ? await directories.load(entry.digest) : undefined);
    }
    return opened.get(path);
  };
  const add = async (paths: readonly string[], see: (path: string) => Promise<unknown>): Promise<void> => {
    for (const path of paths) {
      hash.update(JSON.stringify([path, await see(path)]));
      await pacer.pace();
    }
  };

  await add(observed.lookups, async (path) => attributesOf(await entryAt(path)));
  await add(observed.listings, async (path) =>
    [...((await directoryAt(path)) ?? [])].map(([name, { kind }]) => `${kind} ${name}`).sort(),
  );
  await add(observed.contents, (path) =>
    entryAt(path).then((entry) => entry?.kind === "file" && digestKey(entry.digest)),
  );
  return hash.digest("hex");
}

function attributesOf(entry: InputEntry | undefined): unknown {
  if (entry?.kind === "file") return [entry.kind, entry.digest.size, entry.mode, entry.mtimeMs];
  return entry?.kind === "symlink" ? [entry.kind, entry.target] : entry?.kind;
}
