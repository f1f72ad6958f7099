import { Deferred } from "../base/async/deferred.js";
import { type Code, HearthError } from "../base/errors.js";
import type { rpc } from "../reapi/wire/messages.js";

/** Requests on a stream that wait for a status from its other end. */
export class PendingRequests {
  private readonly open = new Map<number, Deferred<void>>();
  private lastId = 0;
  private ending: HearthError | undefined;

  request(send: (id: number) => void): Promise<void> {
    if (this.ending) return Promise.reject(this.ending);
    const answer = new Deferred<void>();
    this.open.set(++this.lastId, answer);
    send(this.lastId);
    return answer.promise;
  }

  settle({ id, status }: { id?: number | null; status?: rpc.Status.$Properties | null }): void {
    const answer = this.open.get(id ?? 0);
    this.open.delete(id ?? 0);
    if (status?.code) answer?.reject(new HearthError(status.code as Code, status.message ?? ""));
    else answer?.resolve();
  }

  failAll(error: HearthError): void {
    this.ending ??= error;
    for (const answer of this.open.values()) answer.reject(this.ending);
    this.open.clear();
  }
}
