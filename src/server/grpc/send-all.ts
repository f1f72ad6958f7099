import { orNothingAfter } from "../../base/async/abort.js";
import { Code, HearthError } from "../../base/errors.js";
import { formatDuration } from "../../base/units.js";
import { type Encoder, encode } from "../../reapi/wire/messages.js";
import type { ServerCall } from "./transport/server-call.js";

/** One is on its way while the next is made. Each may be a chunk of a blob. */
const MAX_UNSENT_MESSAGES = 1;

export interface Sending<Fields> {
  readonly type: Encoder<Fields>;
  readonly stallTimeoutMs: number;
  readonly repeatAfterMs?: number | undefined;
}

/** Sends at the client's pace, and gives up on one that stops reading. */
export async function sendAll<Fields>(
  call: ServerCall,
  responses: AsyncIterable<Fields>,
  { type, stallTimeoutMs, repeatAfterMs }: Sending<Fields>,
): Promise<void> {
  let latest: Buffer | undefined;
  // The same bytes from one timer: with a long queue, these outnumber all other messages.
  const repeat = (): void => {
    try {
      if (latest && call.unsentMessages === 0) call.send(latest);
    } catch {
      // The call is over, or its caller has too much in flight. Neither needs a sign of life.
    }
  };
  const repeats = repeatAfterMs === undefined ? undefined : setInterval(repeat, repeatAfterMs);
  try {
    for await (const response of responses) {
      latest = encode(type, response);
      call.send(latest);
      repeats?.refresh();
      const isBehind = call.unsentMessages > MAX_UNSENT_MESSAGES;
      if (isBehind && !(await orNothingAfter(call.drainTo(MAX_UNSENT_MESSAGES), stallTimeoutMs)))
        throw new HearthError(Code.UNAVAILABLE, `the client has read nothing for ${formatDuration(stallTimeoutMs)}`);
    }
  } finally {
    clearInterval(repeats);
  }
}
