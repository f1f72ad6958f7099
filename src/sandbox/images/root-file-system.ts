import { chmodSync, lstatSync, mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import type { Owner } from "../../base/os/owner.js";
import { MiB } from "../../base/units.js";
import { withUser } from "../namespaces/user-database.js";

/** What the sandbox mounts on, or writes into. Parents come first. */
const FOLDERS = ["proc", "dev", "sys", "tmp", "build", "etc", "var", "var/tmp"];
const MAX_PASSWD_BYTES = MiB;

/**
 * Makes an unpacked image fit to be a sandbox's root. None of these paths may stay a link: it would lead a mount, or a
 * write of Hearth's, out of the image.
 */
export async function prepareRoot(root: string, owner: Owner): Promise<void> {
  chmodSync(root, 0o755);
  // Following a link here would look outside the image, so that is left to the sandbox to find out.
  const isLinked = lstatSync(join(root, "bin"), { throwIfNoEntry: false })?.isSymbolicLink();
  if (!isLinked && !lstatSync(join(root, "bin/sh"), { throwIfNoEntry: false }))
    throw new Error("it has no /bin/sh. Hearth needs /bin/sh, /usr/bin/env and setsid in an image");
  for (const path of FOLDERS.map((folder) => join(root, folder))) {
    const stats = lstatSync(path, { throwIfNoEntry: false });
    if (stats?.isDirectory()) chmodSync(path, stats.mode | 0o700);
    else {
      rmSync(path, { force: true });
      mkdirSync(path, { mode: 0o755 });
    }
  }
  const passwd = lstatSync(join(root, "etc/passwd"), { throwIfNoEntry: false });
  const users =
    passwd?.isFile() && passwd.size <= MAX_PASSWD_BYTES ? readFileSync(join(root, "etc/passwd"), "utf8") : "";
  // A container runtime supplies the last two.
  const files = { passwd: withUser(users, owner), hosts: "127.0.0.1 localhost\n::1 localhost\n", "resolv.conf": "" };
  for (const [name, text] of Object.entries(files)) {
    rmSync(join(root, "etc", name), { force: true, recursive: true });
    writeFileSync(join(root, "etc", name), text, { flag: "wx", mode: 0o644 });
  }
  // An image is made for a user who can read all of it. It is only ever mounted read-only.
  if (owner.uid !== process.getuid?.()) await execa("chown", ["-R", "-P", "-h", `${owner.uid}:${owner.gid}`, root]);
}
