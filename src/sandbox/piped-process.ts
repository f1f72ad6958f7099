import type { Readable } from "node:stream";
import type { Launched } from "./launcher/launched-process.js";
import type { InputPipe } from "./launcher/stdio.js";
import type { Measurement, PipedProcess } from "./sandbox.js";

export interface Pipes {
  readonly stdin: InputPipe;
  readonly stdout: Readable;
  readonly stderr: Readable;
}

/** `root` is the input root as the process sees it. */
export function pipedProcess(launched: Launched, pipes: Pipes, root: string): PipedProcess {
  const closeInput = (): void => void pipes.stdin.destroy();
  launched.exited.then(closeInput, closeInput);
  return {
    ...launched,
    ...pipes,
    unreadBytes: () => pipes.stdin.unreadBytes(),
    activity: () => launched.query("activity"),
    async measure(): Promise<Measurement> {
      const { openDirectories, ...usage } = await launched.query("measure");
      const inside = openDirectories.filter((path) => path.startsWith(`${root}/`));
      return { ...usage, openDirectories: inside.map((path) => path.slice(root.length + 1)) };
    },
  };
}
