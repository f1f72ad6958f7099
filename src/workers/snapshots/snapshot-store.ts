import { createHmac, randomBytes } from "node:crypto";
import { constants } from "node:fs";
import { open, readdir, stat } from "node:fs/promises";
import { join } from "node:path";
import { z } from "zod";
import { mapSettling } from "../../base/async/map-settling.js";
import { MiB } from "../../base/units.js";
import type { ActionId } from "../../reapi/action-id.js";
import { digestOf, parseDigest } from "../../reapi/digest.js";
import { SHA256 } from "../../reapi/digest-function.js";
import { checkpointSchema } from "../../sandbox/checkpoint/checkpoint.js";
import type { ActionCache } from "../../storage/action-cache/action-cache.js";
import type { BlobStore } from "../../storage/blobs/blob-store.js";
import type { WorkerKey } from "../planning/worker-key.js";
import { PROTOCOL_NAMES } from "../protocols/protocol.js";
import { SealedBlobs } from "./sealed-blobs.js";

/** It is part of every entry's key, so a release never finds a snapshot of another version. */
const FORMAT = "hearth-snapshot 1";
const PART_BYTES = 8 * MiB;
const UNPACK_CONCURRENCY = 3;

const descriptionSchema = z.object({
  protocol: z.enum(PROTOCOL_NAMES),
  /** How many the process had answered, those before an earlier snapshot included. */
  requests: z.number(),
  systemFiles: z.string(),
  own: z.object({ directories: z.array(z.string()), leaves: z.array(z.string()) }),
  checkpoint: checkpointSchema,
});
const partSchema = z.object({
  name: z.string(),
  mode: z.number(),
  offset: z.number(),
  hash: z.string(),
  size: z.number(),
});
const manifestSchema = descriptionSchema.extend({ bytes: z.number(), parts: z.array(partSchema) });

export type SnapshotDescription = z.infer<typeof descriptionSchema>;
type Part = z.infer<typeof partSchema>;

export interface StoredSnapshot extends SnapshotDescription {
  /** Unpacked. */
  readonly bytes: number;
  /** Writes its files into an empty folder. */
  unpack(folder: string): Promise<void>;
}

export type SnapshotId = Pick<WorkerKey, "id" | "instanceName">;

export interface SnapshotStoreParts {
  readonly blobs: BlobStore;
  readonly actionCache: ActionCache;
  readonly secret: string;
  /** Executors share snapshots only if this is equal. */
  readonly hardware: string;
}

/**
 * Keeps one snapshot for each key as an action result, so that the cache evicts it like any other. The result's name
 * and the key of its blobs both come from the secret: without that, no one can find, read or forge one. The key also
 * takes a salt that only the result has, so removing the result makes the blobs unreadable.
 */
export class SnapshotStore {
  constructor(private readonly parts: SnapshotStoreParts) {}

  /** `beforePart` is awaited between the steps, and can hold the work up or end it. */
  async put(
    key: SnapshotId,
    { folder, description }: { folder: string; description: SnapshotDescription },
    beforePart: () => Promise<void>,
  ): Promise<number> {
    const salt = randomBytes(16).toString("hex");
    const sealed = this.sealedBlobs(key, salt);
    const parts: Part[] = [];
    let bytes = 0;
    for (const name of await readdir(folder)) {
      const { size: length, mode } = await stat(join(folder, name));
      for (let offset = 0; offset === 0 || offset < length; offset += PART_BYTES) {
        await beforePart();
        const file = await open(join(folder, name));
        const buffer = Buffer.alloc(Math.min(PART_BYTES, length - offset));
        await file.read(buffer, 0, buffer.length, offset).finally(() => file.close());
        const { hash, size } = await sealed.put(buffer);
        parts.push({ name, mode: mode & 0o777, offset, hash, size });
      }
      bytes += length;
    }
    const manifest = await sealed.put(Buffer.from(JSON.stringify({ ...description, bytes, parts })));
    await beforePart();
    const outputFiles = [manifest, ...parts].map(({ hash, size }, index) => ({
      path: index === 0 ? salt : String(index),
      digest: { hash, sizeBytes: size },
    }));
    await this.parts.actionCache.put(this.entryOf(key), { outputFiles });
    return bytes;
  }

  /** Fails if there is one that cannot be trusted. */
  async get(key: SnapshotId): Promise<StoredSnapshot | undefined> {
    const [first] = (await this.parts.actionCache.get(this.entryOf(key)))?.outputFiles ?? [];
    if (!first) return undefined;
    const sealed = this.sealedBlobs(key, first.path ?? "");
    const text = await sealed.get(parseDigest(first.digest, SHA256, "a snapshot"));
    const { parts, ...snapshot } = manifestSchema.parse(JSON.parse(text.toString()));
    const unpackPart = async (folder: string, { name, mode, offset, hash, size }: Part): Promise<void> => {
      const bytes = await sealed.get({ fn: SHA256, hash, size });
      const file = await open(join(folder, name), constants.O_WRONLY | constants.O_CREAT, mode);
      const { bytesWritten } = await file.write(bytes, 0, bytes.length, offset).finally(() => file.close());
      if (bytesWritten < bytes.length) throw new Error("the disk is full");
    };
    const unpack = async (folder: string): Promise<void> =>
      void (await mapSettling(parts, (part) => unpackPart(folder, part), UNPACK_CONCURRENCY));
    return { ...snapshot, unpack };
  }

  remove(key: SnapshotId): Promise<void> {
    return this.parts.actionCache.remove(this.entryOf(key));
  }

  private entryOf(key: SnapshotId): ActionId {
    // No message starts with a zero byte, so no action has this digest.
    const name = Buffer.concat([Buffer.alloc(1), this.derive(key, "entry")]);
    return { instanceName: key.instanceName, actionDigest: digestOf(SHA256, name) };
  }

  private sealedBlobs(key: SnapshotId, salt: string): SealedBlobs {
    return new SealedBlobs(this.parts.blobs, this.derive(key, `blobs ${salt}`));
  }

  private derive({ id }: SnapshotId, purpose: string): Buffer {
    return createHmac("sha256", this.parts.secret)
      .update([FORMAT, this.parts.hardware, id, purpose].join("\n"))
      .digest();
  }
}
