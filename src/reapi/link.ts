import { PassThrough } from "node:stream";
import { orNothingAfter } from "./abort.js";
import { type Digest, parseRequestDigest, toWire } from "./digest.js";
import { Code, HearthError } from "./errors.js";
import type { ActionId, LazyClient } from "./job.js";
import type { hearthV1 } from "./messages.js";
import { formatDuration } from "./units.js";

export const KEEP_ALIVE_MS = 2000;
const SILENCE_LIMIT_MS = 15_000;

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
  limitMs: number = SILENCE_LIMIT_MS,
): AsyncIterable<Message> {
  const source = messages[Symbol.asyncIterator]();
  for (;;) {
    const next = await orNothingAfter(source.next(), limitMs);
    if (!next) throw new HearthError(Code.UNAVAILABLE, `the other side has been silent for ${formatDuration(limitMs)}`);
    if (next.done) return;
    yield next.value;
  }
}

export function toSample({ instanceName, actionDigest }: ActionId, mnemonic = ""): hearthV1.ActionSample.$Properties {
  return { instanceName, digestFunction: actionDigest.fn.wireValue, actionDigest: toWire(actionDigest), mnemonic };
}

export function actionOfSample(sample: hearthV1.ActionSample.$Properties | null | undefined): ActionId {
  return {
    instanceName: sample?.instanceName ?? "",
    actionDigest: parseRequestDigest(sample?.actionDigest, sample?.digestFunction ?? 0, "an action"),
  };
}

/** Reads a blob. If the cache lacks it and there is a lazy client, it asks for it and reads again. */
export async function suppliedIfMissing<Value>(
  digest: Digest,
  supply: LazyClient["supply"] | undefined,
  read: () => Promise<Value>,
): Promise<Value> {
  try {
    return await read();
  } catch (error) {
    if (!supply || HearthError.from(error).missing.length === 0) throw error;
    await supply(digest);
    return read();
  }
}
