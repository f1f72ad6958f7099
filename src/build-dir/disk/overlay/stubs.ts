import { closeSync, ftruncateSync, openSync } from "node:fs";
import { checked, errnoName, native } from "../../../base/os/libc.js";

const setAttribute = native("int fsetxattr(int, const char*, const char*, unsigned long, int)");
const getAttribute = native("long lgetxattr(const char*, const char*, void*, unsigned long)");

const METACOPY = "trusted.overlay.metacopy";
const REDIRECT = "trusted.overlay.redirect";

/**
 * Makes what overlayfs calls a metacopy file: it has an inode, a mode and times of its own, and reads its bytes from a
 * file of the lower layer. The kernel copies those when the file is first opened for writing. `path` is in the upper
 * layer itself, and must never have been looked up through the mount. Gives a descriptor.
 */
export function createStub(path: string, lower: { name: string; size: number }): number {
  const descriptor = openSync(path, "wx", 0o600);
  try {
    ftruncateSync(descriptor, lower.size);
    const target = `/${lower.name}`;
    checked(setAttribute(descriptor, METACOPY, "", 0, 0), "fsetxattr");
    checked(setAttribute(descriptor, REDIRECT, target, target.length, 0), "fsetxattr");
    return descriptor;
  } catch (error) {
    closeSync(descriptor);
    throw error;
  }
}

/** Whether a file of the upper layer certainly has its own bytes. */
export function hasOwnBytes(path: string): boolean {
  return getAttribute(path, METACOPY, null, 0) < 0 && errnoName() === "ENODATA";
}
