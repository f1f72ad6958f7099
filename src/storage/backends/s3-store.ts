import { Readable } from "node:stream";
import { S3, S3ServiceException } from "@aws-sdk/client-s3";
import { Upload } from "@aws-sdk/lib-storage";
import { LRUCache } from "lru-cache";
import { mapSettling } from "../../base/async/map-settling.js";
import { Code, failedPrecondition, HearthError, hasCode, messageOf } from "../../base/errors.js";
import { checkVersion } from "../../base/os/versioned-file.js";
import { GiB, MiB } from "../../base/units.js";
import { type Chunks, concatChunks } from "../blobs/blob-store.js";
import {
  type ByteStore,
  checkFits,
  type Inventory,
  notStored,
  type Occupancy,
  type StoredValue,
} from "./byte-store.js";

// S3's limits: a part is at least 5 MiB, an upload has at most 10,000, and one copy takes at most 5 GB.
const PART_BYTES = 8 * MiB;
const MAX_PARTS = 10_000;
const MAX_COPY_BYTES = 5e9;
const CONCURRENT_REQUESTS = 50;
/** Far shorter than the day after which a lifecycle rule can first act. */
const REMEMBER_SIZE_MS = 60_000;
const FORMAT = { key: "format.json", format: "hearth-s3-store", version: 1 };

export interface S3Options {
  readonly bucket: string;
  readonly prefix: string;
  readonly region: string;
  readonly endpoint?: string | undefined;
  /** "default-chain" lets the SDK look in the environment, in files and at the machine's metadata service. */
  readonly credentials: "default-chain" | { readonly accessKeyId: string; readonly secretAccessKey: string };
  /** An object in use that is older than this is copied onto itself, which restarts its age. */
  readonly renewAfter: number;
}

/** A ByteStore in a bucket. A lifecycle rule of the bucket does the evicting. */
export class S3Store implements ByteStore, Inventory {
  /** Its parts, of which a few are in memory at once, stay near 100 MiB. */
  readonly maxValueBytes = 1024 * GiB;
  private readonly s3: S3;
  private readonly knownSizes = new LRUCache<string, number>({ max: 200_000, ttl: REMEMBER_SIZE_MS });

  static async open(options: S3Options): Promise<S3Store> {
    const store = new S3Store(options);
    try {
      const text = String(await concatChunks(store.read(FORMAT.key)));
      if (!checkVersion(text, { ...FORMAT, path: `s3://${options.bucket}/${options.prefix}${FORMAT.key}` })) {
        throw failedPrecondition(
          `the bucket ${options.bucket} has a ${FORMAT.key} that is not Hearth's. Choose another prefix.`,
        );
      }
    } catch (error) {
      if (!hasCode(error, Code.NOT_FOUND)) throw error;
      const marker = Buffer.from(JSON.stringify({ format: FORMAT.format, version: FORMAT.version }));
      await store.write(FORMAT.key, marker.length, [marker]);
    }
    return store;
  }

  private constructor(private readonly options: S3Options) {
    const { region, endpoint, credentials } = options;
    this.s3 = new S3({
      region,
      endpoint,
      forcePathStyle: endpoint !== undefined,
      credentials: credentials === "default-chain" ? undefined : { ...credentials },
      // "auto", which the environment could ask for, queries the metadata service.
      defaultsMode: "standard",
      // Blobs have their own hashes, and other servers than Amazon's refuse the newer checksums.
      requestChecksumCalculation: "WHEN_REQUIRED",
      responseChecksumValidation: "WHEN_REQUIRED",
      requestHandler: {
        connectionTimeout: 5000,
        socketTimeout: 120_000,
        httpAgent: { maxSockets: 500 },
        httpsAgent: { maxSockets: 500 },
      },
    });
  }

  sizes(keys: readonly string[]): Promise<(number | undefined)[]> {
    return mapSettling(keys, async (key) => this.knownSizes.get(key) ?? this.head(key), CONCURRENT_REQUESTS);
  }

  read(key: string, size?: number): AsyncIterable<Uint8Array> {
    return this.download(key, { size, renew: true });
  }

  /** An object appears only when its last part is in, and a failed upload's parts are deleted. */
  async write(key: string, size: number, chunks: Chunks): Promise<void> {
    checkFits(size, this.maxValueBytes);
    let body: Readable | undefined;
    try {
      if (size <= PART_BYTES) {
        await this.s3.putObject({ ...this.locate(key), Body: await concatChunks(chunks) });
      } else {
        body = Readable.from(chunks, { objectMode: false });
        const params = { ...this.locate(key), Body: body };
        await new Upload({
          client: this.s3,
          params,
          partSize: Math.max(PART_BYTES, Math.ceil(size / MAX_PARTS)),
          queueSize: 2,
        }).done();
      }
      this.knownSizes.set(key, size);
    } catch (error) {
      // If the chunks failed, that is the cause, whatever then became of deleting the parts.
      throw this.translate(body?.errored instanceof HearthError ? body.errored : error, key);
    }
  }

  async remove(key: string): Promise<void> {
    this.knownSizes.delete(key);
    await this.s3.deleteObject(this.locate(key)).catch((error: unknown) => Promise.reject(this.translate(error, key)));
  }

  async occupancy(): Promise<Occupancy> {
    let [entries, bytes] = [0, 0];
    for await (const { size } of this.scan()) [entries, bytes] = [entries + 1, bytes + size];
    return { entries, bytes };
  }

  async *scan(): AsyncIterable<StoredValue> {
    const { bucket: Bucket, prefix: Prefix } = this.options;
    for (let StartAfter: string | undefined, more = true; more; ) {
      const page = await this.s3
        .listObjectsV2({ Bucket, Prefix, StartAfter })
        .catch((error: unknown) => Promise.reject(this.translate(error, "")));
      for (const { Key = "", Size: size = 0 } of page.Contents ?? []) {
        const key = Key.slice(Prefix.length);
        if (key !== FORMAT.key) yield { key, size, read: () => this.download(key, { size, renew: false }) };
        StartAfter = Key;
      }
      more = page.IsTruncated ?? false;
    }
  }

  close(): void {
    this.s3.destroy();
  }

  private async head(key: string): Promise<number | undefined> {
    try {
      const { ContentLength: size = 0, LastModified } = await this.s3.headObject(this.locate(key));
      await this.renew(key, size, LastModified);
      this.knownSizes.set(key, size);
      return size;
    } catch (cause) {
      const error = this.translate(cause, key);
      if (error.code === Code.NOT_FOUND) return undefined;
      throw error;
    }
  }

  private async *download(
    key: string,
    { size, renew }: { size: number | undefined; renew: boolean },
  ): AsyncIterable<Uint8Array> {
    let body: Readable | undefined;
    try {
      const { Body, ContentLength = 0, LastModified } = await this.s3.getObject(this.locate(key));
      body = Body as Readable;
      if ((size ?? ContentLength) !== ContentLength) throw notStored(key);
      yield* body;
      if (renew) await this.renew(key, ContentLength, LastModified);
    } catch (error) {
      throw this.translate(error, key);
    } finally {
      body?.destroy();
    }
  }

  private async renew(key: string, size: number, modified: Date | undefined): Promise<void> {
    if (!modified || Date.now() - modified.getTime() < this.options.renewAfter || size > MAX_COPY_BYTES) return;
    const { Bucket, Key } = this.locate(key);
    // S3 refuses a copy onto itself unless the metadata is replaced. A failure only makes the object expire sooner.
    await this.s3
      .copyObject({
        Bucket,
        Key,
        CopySource: encodeURI(`${Bucket}/${Key}`),
        MetadataDirective: "REPLACE",
        Metadata: { renewed: new Date().toISOString() },
      })
      .catch(() => {});
  }

  private locate(key: string): { Bucket: string; Key: string } {
    return { Bucket: this.options.bucket, Key: this.options.prefix + key };
  }

  private translate(error: unknown, key: string): HearthError {
    if (error instanceof HearthError) return error;
    const status = error instanceof S3ServiceException ? error.$metadata.httpStatusCode : undefined;
    const name = error instanceof Error ? error.name : "";
    if (status === 404 && name !== "NoSuchBucket") {
      this.knownSizes.delete(key);
      return notStored(key);
    }
    const problem = `the bucket ${this.options.bucket}: ${name}: ${messageOf(error)}`;
    // Without s3:ListBucket, S3 answers 403 for every absent object.
    if (status === 403)
      return failedPrecondition(`${problem}. Hearth needs s3:ListBucket, and to get, put and delete objects.`);
    return new HearthError(
      status && status < 500 && status !== 429 ? Code.FAILED_PRECONDITION : Code.UNAVAILABLE,
      problem,
      { cause: error },
    );
  }
}
