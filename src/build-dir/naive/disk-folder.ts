import {
  chmodSync,
  closeSync,
  constants,
  fstatSync,
  lchownSync,
  lstatSync,
  mkdirSync,
  openSync,
  readdirSync,
  readlinkSync,
  type Stats,
  symlinkSync,
} from "node:fs";
import { readdir } from "node:fs/promises";
import { IS_LINUX } from "../../sandbox/libc.js";
import type { Owner } from "../../sandbox/sandbox.js";
import { readChunks } from "../../storage/file-chunks.js";
import { type Folder, type NodeInfo, outputText } from "../folder.js";
import { certainlyHas } from "./quick-stamp.js";
import { isUntouched, type Stamp } from "./staged.js";

/** Opens a node without needing any permission on it. */
const O_PATH = IS_LINUX ? 0o10000000 : 0;
/** Listing a directory of up to this size takes less time than handing the call to another thread. */
const MAX_LIST_AT_ONCE_BYTES = 4096;
export const FOLDER_MODE = 0o755;

/**
 * A directory held by its descriptor. A worker runs on while Hearth works in its directory; going
 * through the descriptor means that swapping a parent for a symlink cannot redirect that work.
 */
export class DiskFolder implements Folder {
  private constructor(
    private readonly descriptor: number,
    readonly path: string,
    /** Gets what is made here. */
    private readonly owner: Owner | undefined,
  ) {}

  /** Gives the owner full access, which a command may have taken away. */
  static open(path: string | Buffer, owner?: Owner): DiskFolder {
    const descriptor = openSync(path, O_PATH | constants.O_DIRECTORY | constants.O_NOFOLLOW);
    const folder = new DiskFolder(descriptor, pathThrough(descriptor, path), owner);
    const { mode } = folder.stat();
    if ((mode & 0o700) !== 0o700) chmodSync(folder.path, mode | 0o700);
    return folder;
  }

  pathOf(name: string): string {
    return `${this.path}/${name}`;
  }

  /** For names that a command made, which need not be text. */
  rawPathOf(name: Buffer): Buffer {
    return Buffer.concat([Buffer.from(`${this.path}/`), name]);
  }

  stat(): Stats {
    return fstatSync(this.descriptor);
  }

  statOf(name: string): Stats | undefined {
    return lstatSync(this.pathOf(name), { throwIfNoEntry: false });
  }

  hasUntouched(name: string, stamp: Stamp): boolean {
    if (certainlyHas(this.descriptor, name, stamp)) return true;
    const stats = this.statOf(name);
    return stats !== undefined && isUntouched(stamp, stats);
  }

  async rawNames(): Promise<Buffer[]> {
    return this.stat().size <= MAX_LIST_AT_ONCE_BYTES ? readdirSync(this.path, "buffer") : readdir(this.path, "buffer");
  }

  async list(): Promise<string[]> {
    return (await this.rawNames()).map((name) => outputText(name, "name"));
  }

  async inspect(name: string): Promise<NodeInfo | undefined> {
    const stats = this.statOf(name);
    return stats && { kind: kindOf(stats), size: stats.size, mode: stats.mode, mtimeMs: stats.mtimeMs };
  }

  async enter(name: string): Promise<DiskFolder> {
    return DiskFolder.open(this.pathOf(name), this.owner);
  }

  async makeFolder(name: string): Promise<void> {
    mkdirSync(this.pathOf(name), FOLDER_MODE);
    this.giveAway(name);
  }

  makeLink(name: string, target: string): void {
    symlinkSync(target, this.pathOf(name));
    this.giveAway(name);
  }

  async *readFile(name: string, size: number): AsyncIterable<Uint8Array> {
    makeReadable(this.pathOf(name));
    yield* readChunks(this.pathOf(name), size);
  }

  async readLink(name: string): Promise<string> {
    return outputText(readlinkSync(this.pathOf(name), "buffer"), "symlink target");
  }

  close(): void {
    closeSync(this.descriptor);
  }

  private giveAway(name: string): void {
    if (this.owner) lchownSync(this.pathOf(name), this.owner.uid, this.owner.gid);
  }
}

function pathThrough(descriptor: number, openedAs: string | Buffer): string {
  return IS_LINUX ? `/proc/self/fd/${descriptor}` : openedAs.toString();
}

function makeReadable(path: string): void {
  if (lstatSync(path).mode & 0o400) return;
  const descriptor = openSync(path, O_PATH | constants.O_NOFOLLOW);
  try {
    const stats = fstatSync(descriptor);
    if (stats.isFile()) chmodSync(pathThrough(descriptor, path), stats.mode | 0o400);
  } finally {
    closeSync(descriptor);
  }
}

function kindOf(stats: Stats): NodeInfo["kind"] {
  if (stats.isFile()) return "file";
  if (stats.isDirectory()) return "directory";
  return stats.isSymbolicLink() ? "symlink" : "special";
}
