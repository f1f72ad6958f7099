import { orNothingAfter } from "../../base/async/abort.js";
import { Code, HearthError } from "../../base/errors.js";
import { formatDuration } from "../../base/units.js";
import type { ServerCall } from "./transport/server-call.js";

/** One is on its way while the next is made. Each may be a chunk of a blob. */
const MAX_UNSENT_MESSAGES = 1;

export interface Sending<Fields> {
  /** Gives a message as one or more parts, so that a large field need not be copied. */
  encodeInParts(response: Fields): readonly Uint8Array[];
  readonly stallTimeoutMs: number;
  /** The last message is sent again whenever there has been no new one for this long. */
  readonly repeatAfterMs?: number | undefined;
}

/** Sends at the client's pace, and gives up on one that stops reading. */
export async function sendAll<Fields>(
  call: ServerCall,
  responses: AsyncIterable<Fields>,
  { encodeInParts, stallTimeoutMs, repeatAfterMs }: Sending<Fields>,
): Promise<void> {
  let latest: readonly Uint8Array[] | undefined;
  // The same bytes from one timer: with a long queue, these outnumber all other messages.
  const repeat = (): void => {
    try {
      if (latest && call.unsentMessages === 0) call.send(...latest);
    } catch {
      // The call is over, or its caller has too much in flight. Neither needs a sign of life.
    }
  };
  const repeats = repeatAfterMs === undefined ? undefined : setInterval(repeat, repeatAfterMs);
  try {
    for await (const response of responses) {
      latest = encodeInParts(response);
      call.send(...latest);
      repeats?.refresh();
      const isBehind = call.unsentMessages > MAX_UNSENT_MESSAGES;
      if (isBehind && !(await orNothingAfter(call.drainTo(MAX_UNSENT_MESSAGES), stallTimeoutMs)))
        throw new HearthError(Code.UNAVAILABLE, `the client has read nothing for ${formatDuration(stallTimeoutMs)}`);
    }
  } finally {
    clearInterval(repeats);
  }
}
