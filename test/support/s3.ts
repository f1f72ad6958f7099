import type { ChildProcess } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import type { Readable } from "node:stream";
import { makeTemporaryFolder, REPOSITORY, removeFolder, startProcess } from "./hearth.js";

const SCRIPT = join(REPOSITORY, "test/support/s3-server.cjs");

export interface S3Server {
  /** For the config's `stores`. */
  readonly store: Record<string, unknown>;
  readonly bucketFolder: string;
  readonly process: ChildProcess;
  readonly endpoint: string;
  dispose(): Promise<void>;
}

/** s3rver, on loopback. With explicit credentials, the SDK never looks for a metadata service. */
export async function startS3(): Promise<S3Server> {
  const folder = makeTemporaryFolder();
  // s3rver makes its continuation tokens with DES.
  const server = startProcess(process.execPath, ["--openssl-legacy-provider", "--no-deprecation", SCRIPT, folder], {
    stdio: ["ignore", "pipe", "inherit"],
  });
  const [port] = await once(server.stdout as Readable, "data");
  const credentials = { accessKeyId: "S3RVER", secretAccessKey: "S3RVER" };
  const endpoint = `http://127.0.0.1:${Number(port)}`;
  return {
    store: { type: "s3", bucket: "hearth", endpoint, credentials },
    process: server,
    endpoint,
    bucketFolder: join(folder, "hearth"),
    async dispose(): Promise<void> {
      if (server.kill("SIGKILL")) await once(server, "exit");
      await removeFolder(folder);
    },
  };
}
