import { z } from "zod";
import { choice, inOwnCase } from "../base/choice.js";
import { isRecord } from "./config-file.js";
import { count, decimal, duration, size } from "./quantities.js";
import { clientSecurity } from "./security-schema.js";

/** The disk store in the data directory. It exists unless the config gives the name another meaning. */
export const LOCAL_STORE = "local";

const retention = {
  maxCount: count(1, 1e9).optional(),
  maxAge: duration.optional().describe("Since an entry was last used."),
  lowWatermark: decimal(0.1, 1).default(0.95),
  assumedAge: duration.prefault("3h").describe("Evicting a blob used more recently than this logs a warning."),
};
const storeName = z.string().describe("The name of another store.");

const storeOfAnyType = z.discriminatedUnion("type", [
  z.strictObject({ type: z.literal("memory"), maxSize: size, ...retention }),
  z.strictObject({
    type: z.literal("disk"),
    path: z.string().optional().describe("Default: in the data directory."),
    maxSize: size.optional().describe("Default: maxCacheSize."),
    ...retention,
  }),
  z.strictObject({
    type: z.literal("grpc"),
    url: z.string(),
    instance: z.string().default(""),
    ...clientSecurity.shape,
  }),
  z.strictObject({
    type: z.literal("s3"),
    bucket: z.string(),
    prefix: z.string().default(""),
    region: z.string().default("us-east-1"),
    endpoint: z.url({ error: "must be a URL" }).optional(),
    credentials: z.union(
      [choice(["default-chain"]), z.strictObject({ accessKeyId: z.string(), secretAccessKey: z.string() })],
      {
        error: 'must be accessKeyId with secretAccessKey, or "default-chain"',
      },
    ),
    renewAfter: duration.prefault("1d"),
  }),
  z.strictObject({ type: z.literal("tiered"), fast: storeName, slow: storeName }),
  z.strictObject({ type: z.literal("mirror"), stores: z.array(storeName).min(2, "must name two stores or more") }),
  z.strictObject({
    type: z.literal("shards"),
    stores: z.array(storeName).min(1, "must name a store"),
    weights: z.record(z.string(), decimal(0.001, 1000)).default({}),
  }),
]);

const STORE_TYPES = storeOfAnyType.options.map(({ shape }) => shape.type.value);

export const storeSchema = z.preprocess(
  (input) => (isRecord(input) && "type" in input ? { ...input, type: inOwnCase(STORE_TYPES, input.type) } : input),
  storeOfAnyType,
);

export type StoreConfig = z.output<typeof storeSchema>;
