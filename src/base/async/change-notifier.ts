import { onAbort } from "./abort.js";

/** Wakes everyone who waits for some state to change. */
export class ChangeNotifier {
  private readonly waiters = new Set<() => void>();
  /** How many changes there have been. */
  count = 0;

  next(signal: AbortSignal): Promise<void> {
    return new Promise((resolve, reject) => {
      const wake = (): void => {
        forget();
        resolve();
      };
      this.waiters.add(wake);
      const forget = onAbort(signal, () => {
        this.waiters.delete(wake);
        reject(signal.reason);
      });
    });
  }

  notify(): void {
    this.count++;
    for (const wake of this.waiters) wake();
    this.waiters.clear();
  }
}
