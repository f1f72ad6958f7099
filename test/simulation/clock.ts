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
