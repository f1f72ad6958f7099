/** Few enough that the first answers are on their way while the last calls of a burst are still worked on. */
const CALLS_PER_TURN = 8;

/**
 * Answers go out only between turns of the event loop. If one turn took all the calls that a client has sent together,
 * client and server would each wait for the other in turn.
 */
export class CallPacer {
  private started = 0;
  /** Each is an open stream, so the callers' limits bound them. */
  private readonly waiting: (() => void)[] = [];

  /** Await it before a call's work. Calls go on in the order in which they came. */
  turn(): Promise<void> | undefined {
    if (this.started === 0) setImmediate(this.nextTurn);
    if (++this.started <= CALLS_PER_TURN) return undefined;
    return new Promise((resolve) => this.waiting.push(resolve));
  }

  private readonly nextTurn = (): void => {
    // A long line must not take many turns, each of which may be slow.
    const next = this.waiting.splice(0, Math.max(CALLS_PER_TURN, this.waiting.length / 4));
    this.started = next.length;
    if (next.length > 0) setImmediate(this.nextTurn);
    for (const resolve of next) resolve();
  };
}
