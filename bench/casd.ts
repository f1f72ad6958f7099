import { setTimeout as sleep } from "node:timers/promises";
import { execa } from "execa";
import { Methods } from "../src/reapi/wire/methods.js";
import { Client } from "../test/support/client.js";
import { makeTemporaryFolder, removeFolder } from "../test/support/hearth.js";
import { freePort } from "../test/support/redis.js";

/** The peer: a cache and an executor in C++, with no sandbox. */
export async function startCasd(): Promise<{ client: Client; dispose(): Promise<void> }> {
  const [folder, address] = [makeTemporaryFolder(), `127.0.0.1:${await freePort()}`];
  const casd = execa(
    "buildbox-casd",
    [`--bind=${address}`, "--jobs=2", "--buildbox-run=/usr/bin/buildbox-run-hosttools", folder],
    { reject: false, stdio: "ignore" },
  );
  const client = new Client(`grpc://${address}`);
  for (let tries = 0; tries < 100 && !(await client.unary(Methods.getCapabilities, {}).catch(() => false)); tries++)
    await sleep(100);
  const dispose = async (): Promise<void> => {
    client.close();
    casd.kill();
    await casd.then(() => removeFolder(folder));
  };
  return { client, dispose };
}
