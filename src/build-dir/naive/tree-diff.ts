import { lstatSync } from "node:fs";
import { mapSettling } from "../../base/async/map-settling.js";
import { pace } from "../../base/async/pace.js";
import { lists, subtreeOf } from "../../base/paths/path-tree.js";
import { childPath } from "../../base/paths/resolve-path.js";
import { type Digest, sameDigest } from "../../reapi/digest.js";
import type { InputDirectory, InputFile } from "../../reapi/directory.js";
import type { DiskFolder } from "./disk-folder.js";
import { InputCopier } from "./input-copier.js";
import type { Visit } from "./repair.js";
import { canServe, isUntouched, type StagedDirectory, stampOf, unexploredDirectory } from "./staged.js";
import type { StagingParts } from "./staging-parts.js";

const FETCH_CONCURRENCY = 16;
const NO_INPUTS: InputDirectory = new Map();

/** Turns one staged tree into another, touching only what differs and skipping equal subtrees. */
export class TreeDiff {
  /** What was to be kept, but had to give way to an input. */
  readonly displaced: string[] = [];
  private readonly copier: InputCopier;

  constructor(
    private readonly parts: StagingParts,
    private readonly rootPath: string,
    private readonly signal: AbortSignal,
  ) {
    this.copier = new InputCopier(parts, signal);
  }

  get missing(): Digest[] {
    return [...this.copier.missing.values()];
  }

  /** Without a digest, the folder is left with no inputs. */
  async apply(visit: Visit, digest: Digest | undefined): Promise<void> {
    const { folder, staged, path } = visit;
    const wanted = digest ? await this.parts.directories.load(digest) : NO_INPUTS;
    staged.digest = undefined;
    const hasLostEntries = await this.removeUnwanted(visit, wanted);
    const entriesBefore = staged.children.size;

    const files: [string, InputFile][] = [];
    for (const [name, entry] of wanted) {
      if (entry.kind === "directory") await this.applyToChild(visit, name, entry.digest);
      else if (staged.children.has(name)) continue;
      else if (entry.kind === "file") files.push([name, entry]);
      else {
        folder.makeLink(name, entry.target);
        staged.children.set(name, { kind: "leaf", entry, stamp: stampOf(lstatSync(folder.pathOf(name))) });
        await this.step();
      }
    }
    const fetch = async ([name, entry]: [string, InputFile]): Promise<void> => {
      const leaf = await this.copier.copy(entry, { folder, name, path: `${this.rootPath}/${childPath(path, name)}` });
      if (leaf) staged.children.set(name, leaf);
    };
    await mapSettling(files, fetch, FETCH_CONCURRENCY);

    if (hasLostEntries || staged.children.size !== entriesBefore || !isUntouched(staged.stamp, folder.stat())) {
      folder.setInputTime();
      staged.stamp = stampOf(folder.stat());
    }
    if (this.copier.missing.size === 0) staged.digest = digest;
  }

  /** Says whether there was anything to remove. */
  private async removeUnwanted(visit: Visit, wanted: InputDirectory): Promise<boolean> {
    const { folder, staged, path, keep } = visit;
    const entriesBefore = staged.children.size;
    for (const [name, child] of staged.children) {
      const entry = wanted.get(name);
      if (entry && canServe(child, entry)) continue;
      const isKept = child.kind !== "leaf" && lists(keep, name, child.kind === "directory");
      if (isKept && !entry) {
        if (child.kind === "directory" && child.isInput) await this.applyToChild(visit, name, undefined);
        continue;
      }
      if (isKept) this.displaced.push(childPath(path, name));
      this.parts.trash.discard(folder.pathOf(name));
      staged.children.delete(name);
      await this.step();
    }
    return staged.children.size < entriesBefore;
  }

  private async applyToChild(parent: Visit, name: string, digest: Digest | undefined): Promise<void> {
    const existing = parent.staged.children.get(name);
    const present = existing?.kind === "directory" ? existing : undefined;
    if (digest && present?.digest && sameDigest(present.digest, digest)) return;

    await this.step();
    if (!present) parent.folder.addFolder(name);
    const folder = await parent.folder.enter(name);
    try {
      const staged = present ?? adoptEmptyFolder(folder);
      staged.isInput = digest !== undefined;
      parent.staged.children.set(name, staged);
      await this.apply(
        { folder, staged, path: childPath(parent.path, name), keep: subtreeOf(parent.keep, name) },
        digest,
      );
    } finally {
      folder.close();
    }
  }

  private step(): Promise<void> | undefined {
    this.signal.throwIfAborted();
    return pace();
  }
}

export function adoptEmptyFolder(folder: DiskFolder): StagedDirectory {
  return unexploredDirectory(folder.stat(), true);
}
