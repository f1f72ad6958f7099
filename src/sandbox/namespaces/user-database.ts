import { chmodSync, existsSync, lstatSync, readFileSync, writeFileSync } from "node:fs";
import { userInfo } from "node:os";
import { join } from "node:path";
import type { Owner } from "../../base/os/owner.js";

const PASSWD = "/etc/passwd";

/**
 * Java and ssh take the home folder from /etc/passwd, and not from $HOME. This writes a copy of that file in which the
 * sandbox's user exists and lives in `home`, and gives the arguments that make bubblewrap show it.
 */
export function passwdMount({ uid, gid }: Owner, home: string, folder: string): string[] {
  if (!existsSync(PASSWD) || !lstatSync(PASSWD).isFile()) return [];
  const users = readFileSync(PASSWD, "utf8").split("\n").filter(Boolean);
  const isOurs = (line: string): boolean => line.split(":")[2] === String(uid);
  // A user from a directory service, or one that a container runtime has made up, is not in the file.
  const name = users.find(isOurs)?.split(":")[0] ?? (uid === process.getuid?.() ? ownName() : "nobody");
  const path = join(folder, "passwd");
  const lines = [...users.filter((line) => !isOurs(line)), `${name}:x:${uid}:${gid}:${name}:${home}:/bin/sh`];
  writeFileSync(path, `${lines.join("\n")}\n`);
  chmodSync(path, 0o644);
  return ["--ro-bind", path, PASSWD];
}

function ownName(): string {
  try {
    return userInfo().username;
  } catch {
    return "hearth";
  }
}
