import { execaSync } from "execa";
import { afterAll } from "vitest";
import { type HearthOptions, makeTemporaryFolder, REPOSITORY, removeFolder } from "./hearth.js";
import { BECOME_UNPRIVILEGED, UNPRIVILEGED } from "./users.js";

/** Runs a shell command as root in a mount namespace of the server's own, and then the server. */
export function afterMounting(script: string): string[] {
  return ["unshare", "--mount", "sh", "-ec", `${script}; exec "$@"`, "sh"];
}

/** Options for a server that runs as an ordinary user, wherever the repository is and whoever owns /dev/fuse. */
export function asUnprivilegedUser(): HearthOptions {
  const home = makeTemporaryFolder("/tmp");
  execaSync("chown", [String(UNPRIVILEGED.uid), home]);
  afterAll(() => removeFolder(home));
  const mounts = `mount --bind '${REPOSITORY}' /mnt; mount -t tmpfs none /srv; mknod -m 666 /srv/fuse c 10 229; mount --bind /srv/fuse /dev/fuse; cd /`;
  return { home, main: "/mnt/dist/cli/main.js", prefix: [...afterMounting(mounts), ...BECOME_UNPRIVILEGED] };
}
