import { LRUCache } from "lru-cache";
import { Code, HearthError, quote } from "../reapi/errors.js";
import type { ActionId } from "../reapi/job.js";
import { encode, re } from "../reapi/messages.js";
import { compareText } from "../reapi/platform.js";
import { statusOf } from "../reapi/status.js";
import { KiB, MiB } from "../reapi/units.js";
import { Operation, type OperationState } from "./operation.js";

const KEEP_FINISHED_MS = 10 * 60_000;
const MAX_FINISHED_BYTES = 32 * MiB;

export interface OperationQuery {
  readonly instanceName: string;
  /** Only operations whose names sort after this. */
  readonly after: string;
  readonly limit: number;
}

/** The operations under way, and the recently finished ones for clients that reconnect. */
export class OperationTable {
  private readonly live = new Map<string, Operation>();
  private readonly finished = new LRUCache<string, OperationState>({
    ttl: KEEP_FINISHED_MS,
    maxSize: MAX_FINISHED_BYTES,
    // A message takes a few times more as objects than on the wire.
    sizeCalculation: ({ response }) => KiB + 3 * encode(re.ExecuteResponse, response ?? {}).length,
  });

  constructor(private readonly abandonAfterMs: number) {}

  get liveCount(): number {
    return this.live.size;
  }

  /** `onEnd` is called when the operation completes, is cancelled or is abandoned. */
  open(action: ActionId, onEnd: (operation: Operation) => void = () => {}): Operation {
    const operation: Operation = new Operation(action, {
      abandonAfterMs: this.abandonAfterMs,
      onAbandoned: () => {
        this.cancel(name);
        // NOT_FOUND, unlike CANCELLED, makes a client that comes back after all execute again.
        this.finished.delete(name);
      },
      onCompleted: () => {
        this.live.delete(name);
        this.finished.set(name, operation.state);
        onEnd(operation);
      },
    });
    const { name } = operation.state;
    this.live.set(name, operation);
    return operation;
  }

  get(name: string): OperationState {
    const operation = this.live.get(name);
    operation?.noteInterest();
    const state = operation?.state ?? this.finished.get(name);
    if (!state)
      throw new HearthError(Code.NOT_FOUND, `operation ${quote(name)} is unknown or has expired. Execute again.`);
    return state;
  }

  async *watch(name: string, signal: AbortSignal): AsyncIterable<OperationState> {
    yield* this.live.get(name)?.watch(signal) ?? [this.get(name)];
  }

  cancel(name: string): void {
    this.get(name);
    this.live.get(name)?.complete({ status: statusOf(new HearthError(Code.CANCELLED, "the operation was cancelled")) });
  }

  list({ instanceName, after, limit }: OperationQuery): OperationState[] {
    return [...[...this.live.values()].map((operation) => operation.state), ...this.finished.values()]
      .filter((state) => state.name > after && state.instanceName === instanceName)
      .sort((left, right) => compareText(left.name, right.name))
      .slice(0, limit);
  }
}
