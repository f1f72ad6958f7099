/** Runs the calls for one key one after another. */
export class KeyedMutex {
  private readonly latest = new Map<string, Promise<unknown>>();

  run<Result>(key: string, task: () => Promise<Result>): Promise<Result> {
    const turn = (this.latest.get(key) ?? Promise.resolve()).then(task, task);
    this.latest.set(key, turn);
    return turn.finally(() => this.latest.get(key) === turn && this.latest.delete(key));
  }
}
