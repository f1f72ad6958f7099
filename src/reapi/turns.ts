/** Runs the calls for one key one after another. */
export class Turns {
  private readonly latest = new Map<string, Promise<unknown>>();

  take<Result>(key: string, run: () => Promise<Result>): Promise<Result> {
    const turn = (this.latest.get(key) ?? Promise.resolve()).then(run, run);
    this.latest.set(key, turn);
    return turn.finally(() => this.latest.get(key) === turn && this.latest.delete(key));
  }
}
