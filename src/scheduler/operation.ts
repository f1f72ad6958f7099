import { randomUUID } from "node:crypto";
import { Changes } from "../reapi/abort.js";
import type { ActionId } from "../reapi/job.js";
import { type ExecuteResponse, re } from "../reapi/messages.js";

export import Stage = re.ExecutionStage.Value;

/** One client's view of an execution at one moment. */
export interface OperationState extends ActionId {
  readonly name: string;
  readonly stage: Stage;
  /** Set once the stage is COMPLETED. */
  readonly response?: ExecuteResponse;
}

export interface OperationHooks {
  readonly abandonAfterMs: number;
  /** No client has shown interest for `abandonAfterMs`. */
  onAbandoned(): void;
  onCompleted(): void;
}

/** What one Execute call made. Each call has its own, so that a client can only cancel its own share of a task. */
export class Operation {
  state: OperationState;
  private readonly changes = new Changes();
  private watchers = 0;
  private abandonTimer: NodeJS.Timeout | undefined;

  constructor(
    { instanceName, actionDigest }: ActionId,
    private readonly hooks: OperationHooks,
  ) {
    this.state = { name: `operations/${randomUUID()}`, instanceName, actionDigest, stage: Stage.QUEUED };
    this.noteInterest();
  }

  advance(stage: Stage): void {
    this.update({ stage });
  }

  complete(response: ExecuteResponse): void {
    if (this.state.response) return;
    this.update({ stage: Stage.COMPLETED, response });
    clearTimeout(this.abandonTimer);
    this.hooks.onCompleted();
  }

  /** Gives the state now, and again after each change. A slow reader skips states but never the last. */
  async *watch(signal: AbortSignal): AsyncIterable<OperationState> {
    this.watchers++;
    this.noteInterest();
    try {
      for (;;) {
        const sent = this.state;
        yield sent;
        if (sent.response) return;
        if (this.state === sent) await this.changes.next(signal);
      }
    } finally {
      this.watchers--;
      this.noteInterest();
    }
  }

  /** A client that polls, or has just lost its connection, gets time to come back. */
  noteInterest(): void {
    clearTimeout(this.abandonTimer);
    if (this.watchers > 0 || this.state.response) return;
    this.abandonTimer = setTimeout(() => this.hooks.onAbandoned(), this.hooks.abandonAfterMs).unref();
  }

  private update(change: Partial<OperationState>): void {
    if (this.state.response) return;
    this.state = { ...this.state, ...change };
    this.changes.announce();
  }
}
