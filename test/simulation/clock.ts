import { Heap } from "../../src/scheduler/dispatch/heap.js";

/** Simulated time. */
export class Clock {
  now = 0;
  private order = 0;
  private readonly events = new Heap<{ at: number; order: number; happen(): void }>(
    (left, right) => (left.at - right.at || left.order - right.order) < 0,
  );

  after(millis: number, happen: () => void): void {
    this.events.put({ at: this.now + millis, order: this.order++, happen });
  }

  /** Gives false once nothing is left to happen. */
  step(): boolean {
    const event = this.events.peek();
    if (!event) return false;
    this.events.remove(event);
    this.now = event.at;
    event.happen();
    return true;
  }
}

/** Numbers from 0 up to 1, the same for the same seed (Park and Miller's generator). */
export function seededRandom(seed: number): () => number {
  let state = seed;
  return () => {
    state = (state * 48_271) % 2_147_483_647;
    return state / 2_147_483_647;
  };
}
