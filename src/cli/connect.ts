import { readFileSync } from "node:fs";
import { invalidArgument, messageOf } from "../base/errors.js";
import { DEFAULT_SERVER_URL } from "../config/defaults.js";
import type { ClientSecurityConfig } from "../config/security-schema.js";
import { GrpcClient } from "../rpc/grpc-client.js";

export function connect(
  url: string,
  security: ClientSecurityConfig,
  pathFrom = (path: string): string => path,
): GrpcClient {
  const { apiKey, headers, ca, cert, key } = security;
  const pem = (path: string | undefined): Buffer | undefined =>
    path === undefined ? undefined : readSecretFile(pathFrom(path));
  const authorization = apiKey ? { authorization: `Bearer ${apiKey}` } : undefined;
  return new GrpcClient(url, {
    headers: { ...headers, ...authorization },
    ca: pem(ca),
    cert: pem(cert),
    key: pem(key),
  });
}

export function readSecretFile(path: string): Buffer {
  try {
    return readFileSync(path);
  } catch (error) {
    throw invalidArgument(`cannot read ${path}: ${messageOf(error)}`);
  }
}

export interface ClientFlags {
  readonly server: string | undefined;
  readonly "tls-ca": string | undefined;
  readonly "tls-cert": string | undefined;
  readonly "tls-key": string | undefined;
}

/** The API key comes from the environment, since any user can see a command line. */
export function connectAsTold({ server, "tls-ca": ca, "tls-cert": cert, "tls-key": key }: ClientFlags): GrpcClient {
  return connect(server ?? process.env.HEARTH_SERVER ?? DEFAULT_SERVER_URL, {
    ca,
    cert,
    key,
    apiKey: process.env.HEARTH_API_KEY,
  });
}

export async function withServer<Result>(
  flags: ClientFlags,
  use: (client: GrpcClient) => Promise<Result>,
): Promise<Result> {
  const client = connectAsTold(flags);
  return use(client).finally(() => client.close());
}
