import { strictEqual } from "node:assert/strict";
import { createHash } from "node:crypto";
import { wireDigestOf } from "../test/support/client.js";
import { Hearth, makeTemporaryFolder, removeFolder } from "../test/support/hearth.js";
import { memoryOf } from "../test/support/processes.js";
import { figure, millisOf, using } from "./report.js";
import { largeBlob } from "./workloads.js";

const BLOBS = 1_000_000;

/** Opening a store of a million blobs, and the memory that a 4 GiB blob takes on its way through. */
export async function largeCache(): Promise<void> {
  const home = makeTemporaryFolder();
  const config = { slots: 0 };
  try {
    await using(Hearth.start({ home, config }), async (hearth) => {
      for (let start = 0; start < BLOBS; start += 10_000) {
        const blobs = Array.from({ length: 10_000 }, (_, index) => Buffer.from(`blob ${start + index}`));
        await hearth.client.putAll(new Map(blobs.map((data) => [wireDigestOf(data).hash ?? "", data])));
      }
      await hearth.stop("SIGKILL");
    });
    const start = performance.now();
    await using(Hearth.start({ home, config }), async (hearth) => {
      strictEqual(await hearth.client.has(wireDigestOf(`blob ${BLOBS - 1}`)), true);
      figure("start to first answer, a million blobs, after SIGKILL", performance.now() - start, "ms  (target: 2000)");
      figure("memory then", memoryOf(hearth.process.pid, "VmHWM") / 1e6, "MB  (target: 300)");
    });
    await using(Hearth.start({ config }), transferHugeBlob);
  } finally {
    await removeFolder(home);
  }
}

async function transferHugeBlob({ client, process }: Hearth): Promise<void> {
  const { digest, parts } = largeBlob(4096);
  const downloaded = createHash("sha256");
  const millis = await millisOf(async () => {
    await client.write(digest, parts);
    for await (const data of client.stream(digest)) downloaded.update(data);
  });
  strictEqual(downloaded.digest("hex"), digest.hash);
  figure("4 GiB up and down", millis / 1000, "s");
  figure("peak memory then", memoryOf(process.pid, "VmHWM") / 1e6, "MB  (target: 300)");
}
