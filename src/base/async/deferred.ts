/** A promise with its controls. Node.js 20 lacks Promise.withResolvers. */
export class Deferred<Value> {
  resolve: (value: Value) => void = () => {};
  reject: (reason: unknown) => void = () => {};
  readonly promise = new Promise<Value>((resolve, reject) => {
    this.resolve = resolve;
    this.reject = reject;
  });

  constructor() {
    // It may be rejected before anyone waits, which must not count as unhandled.
    this.promise.catch(() => {});
  }
}
