import type { Owner } from "../../base/os/owner.js";
import { Refusal } from "../tree/failures.js";
import { NANOS_PER_SECOND } from "../tree/file-clock.js";
import { File, type Node } from "../tree/nodes.js";
import type { Tree } from "../tree/tree.js";
import type { Request } from "./request.js";

const Valid = { mode: 1, uid: 2, gid: 4, size: 8, atime: 16, mtime: 32, atimeNow: 128, mtimeNow: 256 };
/** The range of a Date. Like any file system, this one moves a time beyond its range to the nearest end. */
const MAX_SECONDS = 8.64e12;

/** Serves chmod, chown, truncate and utimes. Every node has the one owner. */
export function setAttributes(request: Request, node: Node, parts: { tree: Tree; owner: Owner }): void {
  const has = (flag: number): boolean => (request.u32(0) & flag) !== 0;
  const timeAt = (seconds: number, nanos: number): bigint =>
    BigInt(Math.min(Math.max(request.u64(seconds), -MAX_SECONDS), MAX_SECONDS)) * NANOS_PER_SECOND +
    BigInt(request.u32(nanos));
  if (
    (has(Valid.uid) && request.u32(76) !== parts.owner.uid) ||
    (has(Valid.gid) && request.u32(80) !== parts.owner.gid)
  ) {
    throw new Refusal("EPERM");
  }
  parts.tree.noteChange(node);

  if (has(Valid.size) && node instanceof File) parts.tree.truncate(node, request.position(16));
  if (has(Valid.mode)) node.mode = node.type | (request.u32(68) & 0o7777);
  if (has(Valid.atime)) node.atimeNs = has(Valid.atimeNow) ? node.ctimeNs : timeAt(32, 56);
  if (has(Valid.mtime)) node.mtimeNs = has(Valid.mtimeNow) ? node.ctimeNs : timeAt(40, 60);
}
