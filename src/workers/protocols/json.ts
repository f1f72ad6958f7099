import { z } from "zod";
import { JsonFraming, parseLeniently } from "./lenient-json.js";
import {
  MAX_RESPONSE_BYTES,
  notAResponse,
  type Protocol,
  type RequestHead,
  type ResponseDecoder,
  type WorkResponse,
} from "./protocol.js";

export const jsonProtocol: Protocol = {
  name: "json",
  encodeInput: (path, hash) => Buffer.from(`,${JSON.stringify({ path, digest: btoa(hash) })}`),

  encodeRequest(head: RequestHead, inputs: Buffer): Buffer {
    const { arguments: args = [], requestId, cancel, verbosity, sandboxDir } = head;
    if (cancel) return Buffer.from(`${JSON.stringify({ requestId, cancel })}\n`);
    const tail = JSON.stringify({ requestId, verbosity: verbosity || undefined, sandboxDir: sandboxDir || undefined });
    return Buffer.concat([
      Buffer.from(`{"arguments":${JSON.stringify(args)},"inputs":[`),
      inputs.subarray(",".length),
      Buffer.from(`],${tail.slice("{".length)}\n`),
    ]);
  },

  createDecoder: () => new JsonDecoder(),
};

const OPEN = "{".charCodeAt(0);
/** White space, and the bytes of a byte order mark. */
const PADDING: ReadonlySet<number> = new Set(Buffer.from(" \t\r\n\ufeff"));

/** Finds the end of each object by its braces, since a response may span lines and need not end in one. */
class JsonDecoder implements ResponseDecoder {
  private chunks: Buffer[] = [];
  private buffered = 0;
  private readonly framing = new JsonFraming();

  push(chunk: Buffer): WorkResponse[] {
    const responses: WorkResponse[] = [];
    let start = 0;
    for (let index = 0; index < chunk.length; index++) {
      const byte = chunk[index] ?? 0;
      if (!this.framing.isInObject) {
        if (PADDING.has(byte)) continue;
        if (byte !== OPEN) throw notAResponse(chunk.subarray(index));
        start = index;
      }
      this.framing.scan(byte);
      if (!this.framing.isInObject) {
        responses.push(parseResponse(Buffer.concat([...this.chunks, chunk.subarray(start, index + 1)])));
        this.chunks = [];
        this.buffered = 0;
      }
    }
    if (this.framing.isInObject) {
      this.chunks.push(chunk.subarray(start));
      this.buffered += chunk.length - start;
      if (this.buffered > MAX_RESPONSE_BYTES) throw notAResponse(this.unfinished() ?? chunk);
    }
    return responses;
  }

  unfinished(): Buffer | undefined {
    return this.chunks[0];
  }
}

/** Protobuf's JSON form allows a number as a string, null for a default, and either spelling of a name. */
const int32 = z
  .union([
    z.int32(),
    z
      .string()
      .regex(/^-?\d+(\.0*)?$/)
      .transform(Number)
      .pipe(z.int32()),
  ])
  .nullish();
const responseSchema = z.object({
  exitCode: int32,
  exit_code: int32,
  output: z.union([z.string(), z.number().transform(String)]).nullish(),
  requestId: int32,
  request_id: int32,
  wasCancelled: z.boolean().nullish(),
  was_cancelled: z.boolean().nullish(),
});

function parseResponse(bytes: Buffer): WorkResponse {
  let value: object;
  try {
    value = parseLeniently(bytes.toString());
  } catch {
    throw notAResponse(bytes);
  }
  const fields = responseSchema.safeParse(value).data;
  // A JSON log line has none of the fields, and must not pass for a success.
  if (!fields || (Object.keys(fields).length === 0 && Object.keys(value).length > 0)) throw notAResponse(bytes);
  return {
    exitCode: fields.exitCode ?? fields.exit_code ?? 0,
    output: fields.output ?? "",
    requestId: fields.requestId ?? fields.request_id ?? 0,
    wasCancelled: fields.wasCancelled ?? fields.was_cancelled ?? false,
  };
}
