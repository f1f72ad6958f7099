import type { constants } from "node:os";
import type { Fault } from "../thread-messages.js";

type Errno = keyof typeof constants.errno;

/** Fails one operation. It is no Error because a stack trace would cost more than the operation. */
export class Refusal {
  /** With a fault, the action fails too, whatever the command makes of the errno. */
  constructor(
    readonly errno: Errno,
    readonly fault?: Fault,
  ) {}
}

/**
 * Thrown when an operation needs something that is still to be fetched. The operation is run again from
 * its start once that is there, so each one is synchronous and atomic, and must throw before it changes anything.
 */
export class Suspension {
  constructor(readonly waiters: ((failure?: Refusal) => void)[]) {}
}

export function attempt<Value>(operation: () => Value, settle: (outcome: { value: Value } | Refusal) => void): void {
  let outcome: { value: Value } | Refusal;
  try {
    outcome = { value: operation() };
  } catch (thrown) {
    if (thrown instanceof Suspension) {
      thrown.waiters.push((failure) => (failure ? settle(failure) : attempt(operation, settle)));
      return;
    }
    outcome = thrown instanceof Refusal ? thrown : new Refusal("EIO", { kind: "internal", message: String(thrown) });
  }
  settle(outcome);
}
