import { chmodSync, chownSync } from "node:fs";
import { IS_LINUX, native } from "../../../base/os/libc.js";
import type { Owner } from "../../../base/os/owner.js";
import { type DiskFolder, FOLDER_MODE } from "../disk-folder.js";

const listAttributes = native("long listxattr(const char*, void*, unsigned long)");
const removeAttribute = native("int removexattr(const char*, void*)");

/** The kernel's limit on a list of names. */
const names = Buffer.alloc(65_536);

/** Undoes what a command can do to a directory itself. A default ACL, for one, would decide the modes of later outputs. */
export function resetFolder(folder: DiskFolder, owner: Owner): void {
  const length = IS_LINUX ? listAttributes(folder.path, names, names.length) : 0;
  for (const name of names.toString("latin1", 0, Math.max(length, 0)).split("\0")) {
    if (/^(user|trusted|system)\./.test(name)) removeAttribute(folder.path, Buffer.from(`${name}\0`, "latin1"));
  }
  const { mode, uid, gid } = folder.stat();
  if (uid !== owner.uid || gid !== owner.gid) chownSync(folder.path, owner.uid, owner.gid);
  if ((mode & 0o7777) !== FOLDER_MODE) chmodSync(folder.path, FOLDER_MODE);
}
