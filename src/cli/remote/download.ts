import { chmod, mkdir, symlink, utimes, writeFile } from "node:fs/promises";
import { join } from "node:path";
import type { DirectorySource, InputEntry } from "../../reapi/directory.js";
import { mapSettling } from "../../reapi/map-settling.js";
import type { BlobStore } from "../../storage/blob-store.js";
import { TRANSFER_CONCURRENCY, type Transfer } from "./transfer.js";

export interface Download {
  readonly blobs: BlobStore;
  readonly directories: DirectorySource;
  readonly transfer: Transfer;
}

/** Writes a file, symlink or tree where nothing is yet. It makes each name anew, so it follows no link. */
export async function writeEntry(path: string, entry: InputEntry, download: Download): Promise<void> {
  if (entry.kind === "symlink") return symlink(entry.target, path);
  if (entry.kind === "file") {
    await writeFile(path, download.transfer.count(download.blobs.read(entry.digest)), { flag: "wx" });
    await chmod(path, entry.mode);
    if (entry.mtimeMs !== undefined) await utimes(path, entry.mtimeMs / 1000, entry.mtimeMs / 1000);
    return;
  }
  await mkdir(path);
  const children = [...(await download.directories.load(entry.digest))];
  const write = ([name, child]: [string, InputEntry]): Promise<void> => writeEntry(join(path, name), child, download);
  await mapSettling(
    children.filter(([, { kind }]) => kind !== "directory"),
    write,
    TRANSFER_CONCURRENCY,
  );
  for (const child of children) if (child[1].kind === "directory") await write(child);
}
