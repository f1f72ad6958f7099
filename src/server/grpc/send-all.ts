import type { Writable } from "node:stream";
import { abortable, orNothingAfter } from "../../base/async/abort.js";
import { Code, HearthError } from "../../base/errors.js";
import { formatDuration } from "../../base/units.js";
import { type Encoder, encode } from "../../reapi/wire/messages.js";
import type { Admitted } from "./gate.js";
import { countSending } from "./gate.js";

/** The stream itself would take sixteen, each of which may be a chunk of a blob. */
const MAX_UNSENT_MESSAGES = 2;

export interface Sending<Fields> {
  readonly type: Encoder<Fields>;
  readonly signal: AbortSignal;
  readonly admitted: Admitted;
  readonly stallTimeoutMs: number;
  readonly repeatAfterMs: number | undefined;
}

/** Sends at the client's pace, and gives up on one that stops reading. */
export async function sendAll<Fields>(
  call: Writable,
  responses: AsyncIterable<Fields>,
  { type, signal, stallTimeoutMs, admitted, repeatAfterMs }: Sending<Fields>,
): Promise<void> {
  let previous = Promise.resolve(true);
  let latest: Buffer | undefined;
  // The same bytes from one timer: with a long queue, these outnumber all other messages.
  const repeat = (): unknown => latest && call.writableLength === 0 && !signal.aborted && call.write(latest);
  const repeats = repeatAfterMs === undefined ? undefined : setInterval(repeat, repeatAfterMs);
  try {
    for await (const response of responses) {
      signal.throwIfAborted();
      const bytes = encode(type, response);
      const release = countSending(admitted, bytes.length);
      const sent = new Promise<boolean>((resolve) => call.write(bytes, () => resolve(true))).finally(release);
      latest = bytes;
      repeats?.refresh();
      if (
        call.writableLength >= MAX_UNSENT_MESSAGES &&
        !(await orNothingAfter(abortable(previous, signal), stallTimeoutMs))
      )
        throw new HearthError(Code.UNAVAILABLE, `the client has read nothing for ${formatDuration(stallTimeoutMs)}`);
      previous = sent;
    }
  } finally {
    clearInterval(repeats);
  }
  call.end();
}
