import { strictEqual } from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { Methods } from "../src/reapi/wire/methods.js";
import type { ActionSpec, Client } from "../test/support/client.js";
import { Hearth } from "../test/support/hearth.js";
import { PROTO, Tool } from "../test/support/workers.js";
import { startCasd } from "./peers.js";
import { figure, median, millisOf, ratio, repeat, type Target, using } from "./report.js";
import { executeWell, largeBlob, manyFiles, smallBlobs } from "./workloads.js";

const BLOCKS = 3;

/** Gives the milliseconds of each of a block of runs. */
type Measure = (client: Client) => Promise<number[]>;

const COMPARISONS: readonly [string, Measure, Target][] = [
  ["no-op action, 50 inputs", (client) => oneChanged(client, 50, noOp), { atMost: 0.33 }],
  ["no-op action, 5,000 inputs", (client) => oneChanged(client, 5000, noOp), { atMost: 0.33 }],
  ["upload of 5,000 small blobs", (client) => repeat(2, () => uploadSmallBlobs(client)), { atMost: 1 }],
  ["FindMissingBlobs of 5,000 present", (client) => findMissing(client, true), { atMost: 1 }],
  ["FindMissingBlobs of 5,000 absent", (client) => findMissing(client, false), { atMost: 1 }],
  ["256 MiB up and down", (client) => repeat(2, () => transferLargeBlob(client)), { atMost: 1.25 }],
];

/** What Hearth itself costs, beside buildbox-casd. */
export function overhead(): Promise<void> {
  return using(Hearth.start(), ({ client }) =>
    using(startCasd(), async (casd) => {
      for (const [name, measure, target] of COMPARISONS) {
        const [ours, theirs] = await inTurns(
          () => measure(client),
          () => measure(casd.client),
        );
        figure(`${name}: Hearth`, ours, "ms");
        figure(`${name}: buildbox-casd`, theirs, "ms");
        ratio(`${name}: Hearth / buildbox-casd`, ours / theirs, target);
      }
      const warm = (inputs: number): (() => Promise<number[]>) => {
        const tool = new Tool({ platform: PROTO });
        return () => oneChanged(client, inputs, (files) => tool.action("", { files }));
      };
      const [few, many] = await inTurns(warm(500), warm(5000));
      figure("no-op warm request, 500 inputs", few, "ms");
      figure("no-op warm request, 5,000 inputs", many, "ms");
      ratio("no-op warm request, 5,000 / 500 inputs", many / few, { atMost: 3 });
    }),
  );
}

/** The median of each side. They take turns by blocks, of which the first only warms up. */
async function inTurns(left: () => Promise<number[]>, right: () => Promise<number[]>): Promise<[number, number]> {
  const [, ...blocks] = await repeat(BLOCKS + 1, async () => ({ left: await left(), right: await right() }));
  return [median(blocks.flatMap((block) => block.left)), median(blocks.flatMap((block) => block.right))];
}

function noOp(files: Record<string, string>): ActionSpec {
  return { args: ["/bin/true"], files };
}

function oneChanged(
  client: Client,
  inputs: number,
  actionOf: (files: Record<string, string>) => ActionSpec,
): Promise<number[]> {
  const files = manyFiles(inputs);
  return repeat(20, async () => {
    const actionDigest = await client.prepare(actionOf({ ...files, "d0/f0": randomUUID() }));
    return millisOf(() => executeWell(client, actionDigest));
  });
}

function uploadSmallBlobs(client: Client): Promise<number> {
  const blobs = smallBlobs(5000);
  return millisOf(() => client.putAll(blobs));
}

async function findMissing(client: Client, arePresent: boolean): Promise<number[]> {
  const blobs = smallBlobs(5000);
  if (arePresent) await client.putAll(blobs);
  const blobDigests = [...blobs].map(([hash, { length }]) => ({ hash, sizeBytes: length }));
  return repeat(20, () =>
    millisOf(async () =>
      strictEqual(
        (await client.unary(Methods.findMissingBlobs, { blobDigests })).missingBlobDigests.length,
        arePresent ? 0 : 5000,
      ),
    ),
  );
}

function transferLargeBlob(client: Client): Promise<number> {
  const { digest, parts } = largeBlob(256);
  return millisOf(async () => {
    await client.write(digest, parts);
    let received = 0;
    for await (const data of client.stream(digest)) received += data.length;
    strictEqual(received, digest.sizeBytes);
  });
}
