import { existsSync, readFileSync, realpathSync } from "node:fs";
import { availableParallelism, release } from "node:os";
import { execa } from "execa";
import { HELPER_OPTIONS } from "../../sandbox/helper-programs.js";
import { hashOf } from "../planning/tool-inputs.js";

/** They differ between containers of one image, and no tool is built from them. */
const VOLATILE = ["/etc/hostname", "/etc/hosts", "/etc/resolv.conf", "/etc/machine-id", "/etc/mtab", "*/__pycache__"];
/** The kernel makes these, or a path in them never changes. */
const NOT_SCANNED = /^\/(sys|nix\/store)(\/|$)/;

/** What a process may have learnt of its machine as it started, and relies on. `sandbox` is the sandbox's settings. */
export function hardwareIdentity(sandbox: unknown): string {
  const cpu = readFileSync("/proc/cpuinfo", "utf8")
    .split("\n\n")[0]
    ?.match(/^(vendor_id|flags|Features|CPU part)\s*:.*/gm);
  return hashOf([process.arch, cpu, availableParallelism(), release(), sandbox]);
}

/** The files that a sandbox shows beside the inputs. */
export class SystemFiles {
  private readonly roots: readonly string[];
  private scanning: Promise<string> | undefined;

  constructor(
    shown: readonly string[],
    /** Covered up in a sandbox. */
    private readonly hidden: readonly string[],
  ) {
    const real = shown.filter((path) => !NOT_SCANNED.test(path) && existsSync(path)).map((path) => realpathSync(path));
    this.roots = [...new Set(real)].filter((path) => !real.some((other) => path.startsWith(`${other}/`)));
  }

  /** A hash of their names, sizes, modes and times. */
  fingerprint(): Promise<string> {
    this.scanning ??= this.find(["!", "-type", "d", "-printf", "%p %s %m %T@ %l\\n"], "sort | sha256sum").finally(
      () => {
        this.scanning = undefined;
      },
    );
    return this.scanning;
  }

  /** One that has been changed or added since then. */
  async changedSince(timeMs: number): Promise<string | undefined> {
    return (
      (await this.find(["!", "-type", "d", "-newerct", `@${timeMs / 1000}`, "-print", "-quit"], "cat")) || undefined
    );
  }

  private async find(expression: readonly string[], filter: string): Promise<string> {
    const skipped = [...VOLATILE, ...this.hidden].flatMap((path) => ["-path", path, "-prune", "-o"]);
    const script = `find "$@" | ${filter}`;
    const args = [
      "-o",
      "pipefail",
      "-c",
      script,
      "find",
      ...this.roots,
      "-ignore_readdir_race",
      ...skipped,
      ...expression,
    ];
    const found = await execa("bash", args, HELPER_OPTIONS);
    if (found.failed) throw new Error(`the system's files cannot be listed: ${found.stderr || found.shortMessage}`);
    return found.stdout;
  }
}
