import type { IncomingHttpHeaders } from "node:http2";
import type { Origin } from "../../jobs/job.js";
import { decode, re } from "../../reapi/wire/messages.js";
import { REQUEST_METADATA_HEADER } from "../../reapi/wire/methods.js";

const MAX_LENGTH = 256;

export function requestMetadataOf(headers: IncomingHttpHeaders): re.RequestMetadata {
  // HTTP/2 joins a repeated header with commas.
  const [base64 = ""] = headers[REQUEST_METADATA_HEADER]?.toString().split(",") ?? [];
  return decode(re.RequestMetadata, Buffer.from(base64, "base64"), REQUEST_METADATA_HEADER);
}

export function originOf(headers: IncomingHttpHeaders): Origin {
  const { actionMnemonic, toolInvocationId, targetId } = requestMetadataOf(headers);
  const brief = (text: string): string => text.slice(0, MAX_LENGTH).toWellFormed();
  return { mnemonic: brief(actionMnemonic), invocationId: brief(toolInvocationId), target: brief(targetId) };
}
