import { constants } from "node:os";
import { Deferred } from "../reapi/deferred.js";
import { Code, HearthError, invalidArgument, quote } from "../reapi/errors.js";
import type { FromLauncher } from "./launcher-messages.js";
import type { Pipes, Streams } from "./pipes.js";
import type { Exit, RunningProcess, Usage } from "./sandbox.js";

const NO_USAGE: Usage = { cpuMs: 0, memoryBytes: 0 };

const REFUSALS: ReadonlyMap<string, string> = new Map([
  ["ENOENT", "it, or the interpreter that it names, is not among the inputs or on the PATH"],
  ["EACCES", "it is not an executable file"],
  ["E2BIG", "its arguments and environment are too long. Use a flag file"],
  ["ELOOP", "its path has a loop of symlinks"],
  ["ENAMETOOLONG", "its path is too long"],
]);

export type Launched = Streams & Pick<RunningProcess, "exited" | "usage" | "kill">;

/** Follows the launcher's messages about one command. */
export class LaunchedProcess {
  pid: number | undefined;
  private readonly start = new Deferred<Launched>();
  private readonly exit = new Deferred<Exit>();
  private measurement: Deferred<Usage> | undefined;
  private streams: Streams | undefined;
  private ended = false;

  constructor(
    private readonly executable: string,
    private readonly pipes: Pipes,
    private readonly ask: (kind: "kill" | "measure") => void,
  ) {}

  get started(): Promise<Launched> {
    return this.start.promise;
  }

  receive(message: FromLauncher): void {
    if (message.kind === "started") {
      this.pid = message.pid;
      this.streams = this.pipes.connect();
      const controls = { kill: (): void => this.ask("kill"), usage: (): Promise<Usage> => this.measure() };
      this.start.resolve({ ...this.streams, ...controls, exited: this.exit.promise });
    } else if (message.kind === "measured") {
      this.measurement?.resolve(message.usage);
      this.measurement = undefined;
    } else if (message.kind === "refused") {
      this.lose(refusal(this.executable, message.errno));
    } else {
      this.end();
      this.exit.resolve({ ...exitOf(message.waitStatus), usage: message.usage });
    }
  }

  lose(error: HearthError): void {
    this.end();
    this.pipes.close();
    this.start.reject(error);
    this.exit.reject(error);
  }

  private measure(): Promise<Usage> {
    if (this.ended) return Promise.resolve(NO_USAGE);
    if (!this.measurement) this.ask("measure");
    this.measurement ??= new Deferred();
    return this.measurement.promise;
  }

  private end(): void {
    this.ended = true;
    this.measurement?.resolve(NO_USAGE);
    this.streams?.stdin.destroy();
  }
}

export function refusal(executable: string, errno: string): HearthError {
  const cause = REFUSALS.get(errno);
  const message = `cannot start ${quote(executable)}: ${cause ?? "the system refused"} (${errno})`;
  return cause ? invalidArgument(message) : new HearthError(Code.UNAVAILABLE, message);
}

function exitOf(waitStatus: number): Exit {
  const signal = waitStatus & 0x7f;
  if (signal === 0) return { code: (waitStatus >> 8) & 0xff };
  return { code: 128 + signal, signal: signalName(signal) };
}

export function signalName(signal: number): string {
  return Object.entries(constants.signals).find(([, number]) => number === signal)?.[0] ?? `signal ${signal}`;
}
