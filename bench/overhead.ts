import { deepStrictEqual, strictEqual } from "node:assert/strict";
import { createHash, randomBytes, randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { execa } from "execa";
import { Methods } from "../src/reapi/methods.js";
import { MiB } from "../src/reapi/units.js";
import { type ActionSpec, Client, collect, responseOf, wireDigestOf } from "../test/support/client.js";
import { Hearth, makeTemporaryFolder, removeFolder } from "../test/support/hearth.js";
import { freePort } from "../test/support/redis.js";
import { PROTO, Tool } from "../test/support/workers.js";
import { figure, median, millisOf, ratio, repeat, type Target, using } from "./report.js";

type Measure = (client: Client) => Promise<number>;

const COMPARISONS: readonly [string, Measure, Target][] = [
  ["no-op action, 50 inputs", (client) => oneChanged(client, 50, noOp), { atMost: 0.33 }],
  ["no-op action, 5,000 inputs", (client) => oneChanged(client, 5000, noOp), { atMost: 0.33 }],
  ["upload of 5,000 small blobs", (client) => medianOf(5, () => uploadSmallBlobs(client)), { atMost: 1 }],
  ["FindMissingBlobs of 5,000", findMissing, { atMost: 1 }],
  ["256 MiB up and down", (client) => medianOf(3, () => transferLargeBlob(client)), { atMost: 1.25 }],
];

/** What Hearth itself costs, beside buildbox-casd. */
export function overhead(): Promise<void> {
  return using(Hearth.start(), ({ client }) =>
    using(startCasd(), async (casd) => {
      for (const [name, measure, target] of COMPARISONS) {
        const [ours, theirs] = [await measure(client), await measure(casd.client)];
        figure(`${name}: Hearth`, ours, "ms");
        ratio(`${name}: Hearth / buildbox-casd`, ours / theirs, target);
      }
      const tool = new Tool({ platform: PROTO });
      const warm = (inputs: number): Promise<number> =>
        oneChanged(client, inputs, (files) => tool.action("", { files }));
      const [few, many] = [await warm(500), await warm(5000)];
      figure("no-op warm request, 500 inputs", few, "ms");
      ratio("no-op warm request, 5,000 / 500 inputs", many / few, { atMost: 3 });
    }),
  );
}

async function startCasd(): Promise<{ client: Client; dispose(): Promise<void> }> {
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

function noOp(files: Record<string, string>): ActionSpec {
  return { args: ["/bin/true"], files };
}

function oneChanged(
  client: Client,
  inputs: number,
  actionOf: (files: Record<string, string>) => ActionSpec,
): Promise<number> {
  const files = Object.fromEntries(
    Array.from({ length: inputs }, (_, index) => [`d${index % 50}/f${index}`, `${index}`]),
  );
  return medianOf(21, async () => {
    const actionDigest = await client.prepare(actionOf({ ...files, "d0/f0": randomUUID() }));
    return millisOf(async () => {
      const { status, result } = responseOf((await collect(client.execute(actionDigest))).at(-1));
      deepStrictEqual([status?.code ?? 0, result?.exitCode], [0, 0]);
    });
  });
}

function smallBlobs(): Map<string, Buffer> {
  return new Map(
    Array.from({ length: 5000 }, () => randomBytes(500)).map((data) => [wireDigestOf(data).hash ?? "", data]),
  );
}

function uploadSmallBlobs(client: Client): Promise<number> {
  const blobs = smallBlobs();
  return millisOf(() => client.putAll(blobs));
}

async function findMissing(client: Client): Promise<number> {
  const blobs = smallBlobs();
  await client.putAll(blobs);
  const blobDigests = [...blobs].map(([hash, { length }]) => ({ hash, sizeBytes: length }));
  return medianOf(11, () =>
    millisOf(async () =>
      strictEqual((await client.unary(Methods.findMissingBlobs, { blobDigests })).missingBlobDigests.length, 0),
    ),
  );
}

function transferLargeBlob(client: Client): Promise<number> {
  const parts: Buffer[] = Array(256).fill(randomBytes(MiB));
  const digest = {
    hash: parts.reduce((all, part) => all.update(part), createHash("sha256")).digest("hex"),
    sizeBytes: 256 * MiB,
  };
  return millisOf(async () => {
    await client.write(digest, parts);
    let received = 0;
    for await (const data of client.stream(digest)) received += data.length;
    strictEqual(received, digest.sizeBytes);
  });
}

async function medianOf(rounds: number, measure: () => Promise<number>): Promise<number> {
  return median(await repeat(rounds, measure));
}
