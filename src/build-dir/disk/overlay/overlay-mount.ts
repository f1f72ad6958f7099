import { once } from "node:events";
import {
  appendFileSync,
  closeSync,
  linkSync,
  mkdirSync,
  openSync,
  readFileSync,
  renameSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import { failedPrecondition, messageOf } from "../../../base/errors.js";
import { IS_LINUX } from "../../../base/os/libc.js";
import { HELPER_OPTIONS } from "../../../sandbox/helper-programs.js";
import { createStub } from "./stubs.js";

/** With `volatile` the overlay never waits for the disk: nothing in it outlives Hearth. */
const OPTIONS = "lowerdir=lower,upperdir=upper,workdir=work,metacopy=on,redirect_dir=on,index=off,volatile";

export interface OverlayMount {
  readonly lower: string;
  readonly upper: string;
  /** The mount point, which only programs in the mount's namespace see. */
  readonly path: string;
  /** The same, as this process reaches it. */
  readonly ownPath: string;
  /** The start of a command line that runs a program in the mount's namespace. */
  readonly enter: readonly [string, ...string[]];
  close(): void;
}

/**
 * Mounts an overlay in a new folder, and tries it out. The mount has a namespace of its own, which this process holds
 * by descriptors, so it is gone as soon as Hearth is, even after a SIGKILL. Fails with the reason.
 */
export async function mountOverlay(folder: string): Promise<OverlayMount> {
  if (!IS_LINUX || process.getuid?.() !== 0) throw failedPrecondition("an overlay needs root on Linux");
  for (const name of ["lower", "upper", "work", "merged"]) mkdirSync(join(folder, name), { recursive: true });
  const path = join(folder, "merged");
  const descriptors = await mountInNamespace(folder, path);
  const [namespace, root, merged] = descriptors.map((descriptor) => `/proc/${process.pid}/fd/${descriptor}`);
  const mount: OverlayMount = {
    lower: join(folder, "lower"),
    upper: join(folder, "upper"),
    path,
    ownPath: `${merged}`,
    enter: ["nsenter", `--mount=${namespace}`, `--root=${root}`, `--wd=${root}`, "--"],
    close(): void {
      for (const descriptor of descriptors) closeSync(descriptor);
    },
  };
  try {
    await tryOut(mount);
    return mount;
  } catch (error) {
    mount.close();
    throw failedPrecondition(`an overlay does not work here: ${messageOf(error)}`);
  }
}

/** Gives descriptors of the namespace, of its root, and of the mount. */
async function mountInNamespace(folder: string, path: string): Promise<number[]> {
  const script = `mount -n -t overlay -o ${OPTIONS} hearth merged && echo mounted && cat`;
  const helper = execa("unshare", ["--mount", "--propagation", "slave", "sh", "-c", script], {
    ...HELPER_OPTIONS,
    cwd: folder,
  });
  const failure = await Promise.race([helper, once(helper.stdout, "data").then(() => undefined)]);
  if (failure) {
    const reason = failure.stderr?.split("\n")[0] || failure.shortMessage?.split("\n").at(-1);
    throw failedPrecondition(`an overlay cannot be mounted in the data directory (${reason})`);
  }
  try {
    return ["ns/mnt", "root", `root${path}`].map((name) => openSync(`/proc/${helper.pid}/${name}`, "r"));
  } finally {
    helper.stdin.end();
    await helper;
  }
}

/** Does to two stubs of one file what commands may do. */
async function tryOut({ lower, upper, path, ownPath, enter: [program, ...args] }: OverlayMount): Promise<void> {
  const text = "shared";
  writeFileSync(join(lower, "probe"), text, { mode: 0o600 });
  linkSync(join(lower, "probe"), join(lower, "probe.2"));
  mkdirSync(join(ownPath, "trial"));
  for (const name of ["read", "written"]) {
    closeSync(createStub(join(upper, "trial", `new-${name}`), { name: "probe", size: text.length }));
    renameSync(join(ownPath, "trial", `new-${name}`), join(ownPath, "trial", name));
  }
  appendFileSync(join(ownPath, "trial/written"), "!");
  const seen = await execa(
    program,
    [...args, "cat", join(path, "trial/read"), join(path, "trial/written")],
    HELPER_OPTIONS,
  );
  if (seen.failed) throw new Error(seen.stderr || seen.shortMessage);
  if (seen.stdout !== `${text}${text}!` || readFileSync(join(lower, "probe"), "utf8") !== text) {
    throw new Error("the kernel does not follow its metacopy files");
  }
  rmSync(join(ownPath, "trial"), { recursive: true });
}
