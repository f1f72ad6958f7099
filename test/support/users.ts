import { chownSync } from "node:fs";
import { type HearthOptions, makeTemporaryFolder, REPOSITORY } from "./hearth.js";

/** Debian's "games", which every system has. */
export const UNPRIVILEGED = { uid: 5, gid: 60 };
export const BECOME_UNPRIVILEGED = [
  "setpriv",
  `--reuid=${UNPRIVILEGED.uid}`,
  `--regid=${UNPRIVILEGED.gid}`,
  "--clear-groups",
];

/** Runs a shell command as root in a mount namespace of the server's own, and then the server. */
export function afterMounting(script: string): string[] {
  return ["unshare", "--mount", "sh", "-ec", `${script}; exec "$@"`, "sh"];
}

/** Options for a server that runs as an ordinary user, wherever the repository is and whoever owns /dev/fuse. */
export function unprivilegedOptions(): HearthOptions & { home: string } {
  const home = makeTemporaryFolder("/tmp");
  chownSync(home, UNPRIVILEGED.uid, UNPRIVILEGED.gid);
  const mounts = `mount --bind '${REPOSITORY}' /mnt; mount -t tmpfs none /srv; mknod -m 666 /srv/fuse c 10 229; mount --bind /srv/fuse /dev/fuse; cd /`;
  return { home, main: "/mnt/dist/cli/main.js", prefix: [...afterMounting(mounts), ...BECOME_UNPRIVILEGED] };
}
