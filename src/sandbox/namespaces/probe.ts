import { closeSync } from "node:fs";
import { messageOf } from "../../base/errors.js";
import { IS_LINUX } from "../../base/os/libc.js";
import type { Sandbox } from "../sandbox.js";

/** Runs a trivial command. If that fails, it says what is missing and how to get it. */
export async function whyUnusable(sandbox: Sandbox, root: string): Promise<string | undefined> {
  if (!IS_LINUX) return "namespaces exist only on Linux";
  try {
    const process = await sandbox.startOneShot({
      argv: ["true"],
      environment: new Map(),
      root,
      workingDirectory: "",
      network: false,
    });
    for (const descriptor of [process.stdout, process.stderr]) closeSync(descriptor);
    const { code } = await process.exited;
    return code === 0 ? undefined : `a trial command in it exited with ${code}`;
  } catch (error) {
    return adviceFor(messageOf(error));
  }
}

function adviceFor(failure: string): string {
  if (/"bwrap".*ENOENT/.test(failure))
    return "bubblewrap is not installed. Install it, as with `apt install bubblewrap`";
  if (/Unknown option/.test(failure)) return `${failure}. Hearth needs bubblewrap 0.5 or later`;
  if (/setpriv|setsid|execvp unshare/.test(failure)) return `${failure}. Install util-linux`;
  return (
    `${failure}. The kernel must allow user namespaces (sysctl user.max_user_namespaces; on Ubuntu, an AppArmor ` +
    "profile for bwrap), and a container must be privileged"
  );
}
