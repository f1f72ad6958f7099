import { existsSync, lstatSync, readlinkSync, realpathSync, statSync } from "node:fs";
import type { Enclosure, Scene, Walls } from "./enclosure.js";
import type { Owner } from "./sandbox.js";

/** The same for every action, so that a path that ends up in an output does not differ from run to run. */
const SANDBOX_ROOT = "/build";
const HOME = "/tmp/home";

const SYSTEM_FOLDERS = [
  "/usr",
  "/bin",
  "/sbin",
  "/lib",
  "/lib32",
  "/lib64",
  "/libx32",
  "/etc",
  "/opt",
  "/nix/store",
  "/sys/devices/system/cpu",
];

/** Root owns the system's secrets even with no capabilities, so a root executor runs commands as nobody. */
const NOBODY: Owner = { uid: 65_534, gid: 65_534 };

export interface BubblewrapOptions {
  /** Beside the system's folders. */
  readonly readOnlyPaths: readonly string[];
  /** Covered up if they lie in a folder that is shown. */
  readonly secretPaths: readonly string[];
}

/** Gives each command its own mount, PID, IPC, UTS and network namespaces. */
export class Bubblewrap implements Enclosure {
  readonly owner: Owner | undefined = process.getuid?.() === 0 ? NOBODY : undefined;
  private readonly mounts: readonly string[];

  constructor({ readOnlyPaths, secretPaths }: BubblewrapOptions) {
    const system = SYSTEM_FOLDERS.filter((path) => existsSync(path));
    const shown = [...system.filter((path) => !isLink(path)), ...readOnlyPaths];
    this.mounts = [
      ...["--proc", "/proc", "--dev", "/dev", "--chmod", "1777", "/dev/shm"],
      ...["--perms", "1777", "--tmpfs", "/tmp", "--perms", "0777", "--dir", HOME],
      ...system.filter(isLink).flatMap((path) => ["--symlink", readlinkSync(path), path]),
      // --dir comes first because the parents that --ro-bind makes are closed to other users.
      ...shown.flatMap((path) => ["--dir", path.slice(0, path.lastIndexOf("/")) || "/", "--ro-bind", path, path]),
      ...secretPaths.filter((path) => existsSync(path)).flatMap((secret) => cover(realpathSync(secret), shown)),
    ];
  }

  async build({ root, network }: Scene): Promise<Walls> {
    const prefix = [
      ...["bwrap", "--die-with-parent", "--new-session", "--cap-drop", "ALL"],
      ...["--unshare-pid", "--unshare-ipc", "--unshare-uts", "--unshare-cgroup-try", "--hostname", "localhost"],
      ...this.mounts,
      ...(network ? resolverMount() : ["--unshare-net"]),
      ...["--bind", root, SANDBOX_ROOT, "--remount-ro", "/", "--chdir", "/"],
      ...(this.owner ? becomeUser(this.owner) : ["--unshare-user", "--"]),
    ];
    return { prefix, root: SANDBOX_ROOT, environment: new Map([["HOME", HOME]]) };
  }
}

function isLink(path: string): boolean {
  return lstatSync(path).isSymbolicLink();
}

function cover(secret: string, shown: readonly string[]): string[] {
  return shown.flatMap((folder) => {
    const real = realpathSync(folder);
    if (!`${secret}/`.startsWith(`${real}/`)) return [];
    const inside = folder + secret.slice(real.length);
    return statSync(secret).isDirectory() ? ["--perms", "0000", "--tmpfs", inside] : ["--ro-bind", "/dev/null", inside];
  });
}

/** Under systemd, /etc/resolv.conf is a link into /run. */
function resolverMount(): string[] {
  const path = existsSync("/etc/resolv.conf") ? realpathSync("/etc/resolv.conf") : "/etc/";
  return path.startsWith("/etc/") ? [] : ["--dir", path.slice(0, path.lastIndexOf("/")), "--ro-bind", path, path];
}

function becomeUser({ uid, gid }: Owner): string[] {
  return [
    ...["CAP_SETUID", "CAP_SETGID", "CAP_SETPCAP"].flatMap((capability) => ["--cap-add", capability]),
    ...[
      "--",
      "setpriv",
      `--reuid=${uid}`,
      `--regid=${gid}`,
      "--clear-groups",
      "--inh-caps=-all",
      "--bounding-set=-all",
    ],
  ];
}
