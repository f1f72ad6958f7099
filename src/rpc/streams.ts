import { PassThrough } from "node:stream";
import { orNothingAfter } from "../base/async/abort.js";
import { Code, HearthError } from "../base/errors.js";
import { formatDuration } from "../base/units.js";

export const SILENCE_LIMIT_MS = 15_000;

/** Messages to send on a stream. What is waiting here is bounded by the slots and by the limit on silence. */
export class Outbox<Message extends object> implements AsyncIterable<Message> {
  private readonly messages = new PassThrough({ objectMode: true });

  send(message: Message): void {
    if (!this.messages.writableEnded) this.messages.write(message);
  }

  end(): void {
    this.messages.end();
  }

  [Symbol.asyncIterator](): AsyncIterator<Message> {
    return this.messages[Symbol.asyncIterator]();
  }
}

/** Passes the messages on, and fails if the other side stops sending them. */
export async function* unlessSilent<Message>(
  messages: AsyncIterable<Message>,
  laterLimitMs: number = SILENCE_LIMIT_MS,
  firstLimitMs: number = laterLimitMs,
): AsyncIterable<Message> {
  const source = messages[Symbol.asyncIterator]();
  for (let limitMs = firstLimitMs; ; limitMs = laterLimitMs) {
    const next = await orNothingAfter(source.next(), limitMs);
    if (!next) throw new HearthError(Code.UNAVAILABLE, `the other side has been silent for ${formatDuration(limitMs)}`);
    if (next.done) return;
    yield next.value;
  }
}
