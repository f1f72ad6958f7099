import { chmodSync, chownSync, existsSync, lstatSync, mkdirSync, readlinkSync, realpathSync, statSync } from "node:fs";
import { join } from "node:path";
import { type Owner, ownUser } from "../../base/os/owner.js";
import type { CgroupView } from "../cgroups/cgroup-view.js";
import { skippingPids, withFolderOpen } from "../checkpoint/checkpoint.js";
import { asUser } from "../helper-programs.js";
import type { IsolationLayer, IsolationSpec, Isolator } from "../isolator.js";
import type { Exit } from "../sandbox.js";
import { OPEN_SOCKETS } from "./loopback.js";
import { passwdMount } from "./user-database.js";

/** The same for every action, so that a path that ends up in an output does not differ from run to run. */
const SANDBOX_ROOT = "/build";
const HOME = "/tmp/home";

export const SYSTEM_FOLDERS = [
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
  "/sys/devices/system",
  "/sys/kernel/mm",
];

/** Root owns the system's secrets even with no capabilities, so a root executor runs commands as nobody. */
const NOBODY: Owner = { uid: 65_534, gid: 65_534 };

export interface BubblewrapOptions {
  /** Beside the system's folders. */
  readonly readOnlyPaths: readonly string[];
  /** Covered up if they lie in a folder that is shown. */
  readonly secretPaths: readonly string[];
  /** An empty folder on disk, for each sandbox's temporary files. */
  readonly folder: string;
  readonly cgroups: CgroupView;
  /** Deletes such files in the background. */
  discard(path: string): void;
}

/** Gives each command its own mount, PID, IPC, UTS and network namespaces. */
export class Bubblewrap implements Isolator {
  readonly owner: Owner | undefined = process.getuid?.() === 0 ? NOBODY : undefined;
  private readonly mounts: readonly string[];
  private lastId = 0;

  constructor(private readonly options: BubblewrapOptions) {
    const { readOnlyPaths, secretPaths, folder } = options;
    const system = SYSTEM_FOLDERS.filter((path) => existsSync(path));
    const shown = [...system.filter((path) => !isLink(path)), ...readOnlyPaths];
    this.mounts = [
      ...[this.owner ? "--dir" : "--proc", "/proc", "--dev", "/dev", "--chmod", "1777", "/dev/shm"],
      ...["--dir", "/run", "--symlink", "../run", "/var/run"],
      ...system.filter(isLink).flatMap((path) => ["--symlink", readlinkSync(path), path]),
      ...shown.flatMap((path) => showReadOnly(path, path)),
      ...passwdMount(this.owner ?? ownUser(), HOME, folder),
      ...secretPaths.filter((path) => existsSync(path)).flatMap((secret) => cover(realpathSync(secret), shown)),
    ];
  }

  async setUp(
    { root, network, restoreFrom }: IsolationSpec,
    outer: readonly IsolationLayer[],
  ): Promise<IsolationLayer> {
    const temporary = join(this.options.folder, String(++this.lastId));
    const cgroups = this.options.cgroups.bindings(outer.flatMap((layer) => layer.cgroups ?? []));
    // There is no --new-session: the launcher has made one, and knows the wrappers by it.
    const prefix = [
      ...(restoreFrom ? withFolderOpen(restoreFrom.folder) : []),
      ...["bwrap", "--die-with-parent", "--cap-drop", "ALL"],
      ...["--unshare-pid", "--unshare-ipc", "--unshare-uts", "--unshare-cgroup-try", "--hostname", "localhost"],
      ...this.makeTemporaryFolders(temporary),
      ...this.mounts,
      ...cgroups.flatMap(({ source, target }) => showReadOnly(source, target)),
      ...(network ? resolverMount() : ["--unshare-net"]),
      ...["--bind", root, SANDBOX_ROOT, "--remount-ro", "/", "--chdir", "/"],
      ...(this.owner ? becomeUser(this.owner, restoreFrom !== undefined) : ["--unshare-user", "--"]),
      ...(restoreFrom ? skippingPids(restoreFrom.checkpoint) : []),
      ...(network ? [] : OPEN_SOCKETS),
    ];
    const tearDown = async (): Promise<Partial<Exit>> => {
      this.options.discard(temporary);
      return {};
    };
    return { prefix, root: SANDBOX_ROOT, environment: new Map([["HOME", HOME]]), hasOwnNetwork: !network, tearDown };
  }

  /** They are on disk, as a developer's are: in memory, they would count against limits.memory. */
  private makeTemporaryFolders(parent: string): string[] {
    const [tmp, varTmp] = [join(parent, "tmp"), join(parent, "var-tmp")];
    mkdirSync(join(parent, HOME), { recursive: true });
    mkdirSync(varTmp);
    for (const folder of [tmp, varTmp]) chmodSync(folder, 0o1777);
    chmodSync(join(parent, HOME), 0o755);
    if (this.owner) chownSync(join(parent, HOME), this.owner.uid, this.owner.gid);
    return ["--bind", tmp, "/tmp", "--dir", "/var", "--bind", varTmp, "/var/tmp"];
  }
}

/** --dir comes first because the parents that --ro-bind makes are closed to other users. */
function showReadOnly(source: string, target: string): string[] {
  return ["--dir", target.slice(0, target.lastIndexOf("/")) || "/", "--ro-bind", source, target];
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
  return path.startsWith("/etc/") ? [] : showReadOnly(path, path);
}

/**
 * For root, bubblewrap covers parts of its /proc, and the kernel then lets no sandbox within this one mount another.
 * Those parts are closed to this user anyway, so unshare mounts it whole.
 */
function becomeUser(owner: Owner, staysRoot: boolean): string[] {
  const capabilities = staysRoot ? ["ALL"] : ["CAP_SYS_ADMIN", "CAP_SETUID", "CAP_SETGID", "CAP_SETPCAP"];
  return [
    ...capabilities.flatMap((capability) => ["--cap-add", capability]),
    ...["--", "unshare", "--mount-proc"],
    ...(staysRoot ? [] : asUser(owner)),
  ];
}
