import { deepStrictEqual } from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { MiB } from "../src/base/units.js";
import { SHA256 } from "../src/reapi/digest-function.js";
import type { re, WireDigest } from "../src/reapi/wire/messages.js";
import { Methods } from "../src/reapi/wire/methods.js";
import { type ActionSpec, type Client, collect, responseOf, wireDigestOf } from "../test/support/client.js";

/** Distinct small files in 50 folders, or in folders of 100 if that makes more. */
export function manyFiles(count: number): Record<string, string> {
  const folders = Math.max(50, count / 100);
  return Object.fromEntries(Array.from({ length: count }, (_, index) => [`d${index % folders}/f${index}`, `${index}`]));
}

export function smallBlobs(count: number, bytes = 500): Map<string, Buffer> {
  const blobs = Array.from({ length: count }, () => randomBytes(bytes));
  return new Map(blobs.map((data) => [wireDigestOf(data).hash ?? "", data]));
}

/** A new blob, which takes the client one MiB of memory. */
export function largeBlob(mebibytes: number, fn = SHA256): { digest: WireDigest; parts: Buffer[] } {
  const parts: Buffer[] = Array(mebibytes).fill(randomBytes(MiB));
  const hasher = fn.createHasher();
  for (const part of parts) hasher.update(part);
  return { digest: { hash: hasher.digest("hex"), sizeBytes: mebibytes * MiB }, parts };
}

/** Fails unless the action succeeds. */
export async function executeWell(
  client: Client,
  actionDigest: WireDigest,
  spec: Partial<ActionSpec> = {},
): Promise<re.ExecuteResponse> {
  const response = responseOf((await collect(client.execute(actionDigest, spec))).at(-1));
  deepStrictEqual([response.status?.message ?? "", response.status?.code ?? 0, response.result?.exitCode], ["", 0, 0]);
  return response;
}

/** Waits until the store's index has taken in what its journal holds. */
export async function untilIndexed(client: Client): Promise<void> {
  await client.unary(Methods.getCacheStats, {});
}
