import type { Readable } from "node:stream";
import { finished } from "node:stream/promises";
import { orNothingAfter } from "../reapi/abort.js";
import { Deferred } from "../reapi/deferred.js";
import { Code, HearthError } from "../reapi/errors.js";
import { type Launched, refusal, signalName } from "./launched-process.js";
import type { Exit, ProcessSpec, RunningProcess } from "./sandbox.js";
import { commandWords, shellQuote } from "./shell-quote.js";

export const SUPERVISOR = ["/bin/sh", "-s"] as const;
/** stdout, the supervisor's own stderr, and the command's stderr. */
export const SUPERVISOR_OUTPUTS = 3;

const MAX_REPORT_LENGTH = 4096;
const STARTED = "started\n";

/**
 * A shell inside the walls that waits for its command on stdin, so that the walls can be up before
 * the action comes. It also tells death by a signal, on which a shell remarks, from an exit code
 * above 128, which bubblewrap alone does not.
 */
export class Supervisor {
  private report = "";
  private readonly started = new Deferred<boolean>();
  private readonly reportEnded: Promise<unknown>;

  constructor(readonly launched: Launched) {
    const reports = launched.outputs[1] as Readable;
    reports.setEncoding("utf8").on("data", (text: string) => {
      this.report = (this.report + text).slice(0, MAX_REPORT_LENGTH);
      if (this.report.includes(STARTED)) this.started.resolve(true);
    });
    this.reportEnded = finished(reports)
      .catch(() => {})
      .then(() => this.started.resolve(false));
  }

  /** `spec.root` is the input root as the shell sees it. */
  async run(spec: Omit<ProcessSpec, "network">): Promise<RunningProcess> {
    const [stdout, , stderr] = this.launched.outputs as [Readable, Readable, Readable];
    this.launched.stdin.write(scriptFor(spec));
    if (await this.started.promise) {
      const exited = this.launched.exited.then((exit) => this.interpret(exit));
      exited.catch(() => {});
      return { ...this.launched, stdout, stderr, exited };
    }
    this.discard();
    await this.launched.exited;
    const errno = /^(ENOENT|EACCES)$/m.exec(this.report)?.[1];
    if (errno) throw refusal(spec.argv[0], errno);
    throw new HearthError(Code.INTERNAL, `the sandbox did not start: ${this.report.trim() || "it gave no reason"}`);
  }

  discard(): void {
    this.launched.kill();
    for (const output of this.launched.outputs) output.destroy();
  }

  private async interpret(exit: Exit): Promise<Exit> {
    if (exit.signal || exit.code <= 128) return exit;
    await orNothingAfter(this.reportEnded, 1000);
    return this.report.endsWith(STARTED) ? exit : { ...exit, signal: signalName(exit.code - 128) };
  }
}

function scriptFor({ argv, environment, root, workingDirectory }: Omit<ProcessSpec, "network">): string {
  const name = shellQuote(argv[0]);
  const isThere = argv[0].includes("/")
    ? `[ -e ${name} ]`
    : `(PATH=${shellQuote(environment.get("PATH") ?? "")}; command -v -- ${name} >/dev/null)`;
  const isRunnable = argv[0].includes("/") ? `[ -f ${name} ] && [ -x ${name} ]` : ":";
  // One compound command, which the shell reads whole: the rest of stdin is the command's.
  return `{
trap : HUP INT QUIT TERM USR1 USR2
cd ${shellQuote(`${root}/${workingDirectory}`)} || exit
${isThere} || { echo ENOENT >&2; exit; }
${isRunnable} || { echo EACCES >&2; exit; }
echo ${STARTED.trim()} >&2
(exec ${commandWords(argv, environment)} 2>&3 3>&-)
exit
}
`;
}
