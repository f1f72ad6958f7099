import { homedir } from "node:os";
import { join } from "node:path";

export const DEFAULT_ADDRESSES = {
  grpc: "127.0.0.1:8980",
  http: "127.0.0.1:8981",
  outputService: "127.0.0.1:8982",
} as const;
export const DEFAULT_SERVER_URL = `grpc://${DEFAULT_ADDRESSES.grpc}`;

export function defaultDataDir(): string {
  return join(process.env.XDG_CACHE_HOME || join(homedir(), ".cache"), "hearth");
}
