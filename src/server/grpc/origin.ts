import type { Metadata } from "@grpc/grpc-js";
import type { Origin } from "../../jobs/job.js";
import { decode, re } from "../../reapi/wire/messages.js";
import { REQUEST_METADATA_HEADER } from "../../reapi/wire/methods.js";

const MAX_LENGTH = 256;

export function requestMetadataOf(headers: Metadata): re.RequestMetadata {
  const [header] = headers.get(REQUEST_METADATA_HEADER);
  return decode(re.RequestMetadata, Buffer.isBuffer(header) ? header : Buffer.alloc(0), REQUEST_METADATA_HEADER);
}

export function originOf(headers: Metadata): Origin {
  const { actionMnemonic, toolInvocationId, targetId } = requestMetadataOf(headers);
  const brief = (text: string): string => text.slice(0, MAX_LENGTH).toWellFormed();
  return { mnemonic: brief(actionMnemonic), invocationId: brief(toolInvocationId), target: brief(targetId) };
}
