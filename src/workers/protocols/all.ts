import { jsonProtocol } from "./json.js";
import { protoProtocol } from "./proto.js";
import type { Protocol, ProtocolName } from "./protocol.js";

export const PROTOCOLS: Readonly<Record<ProtocolName, Protocol>> = { proto: protoProtocol, json: jsonProtocol };
