import { z } from "zod";
import { choice } from "../base/choice.js";
import { count, decimal, delay, duration, flag, size } from "./quantities.js";
import { clientSecurity } from "./security-schema.js";

export const executor = z.strictObject({
  name: z.string().optional().describe("Default: the host name."),
  sizeClass: decimal(0.01, 1_000_000).default(1).describe("The cost of a slot, relative to those of other executors."),
  drainTimeout: duration.prefault("10m"),
  terminationGrace: delay.prefault("10s").describe("From SIGTERM to SIGKILL, at a timeout or a cancellation."),
  maxScratchSize: size.optional().describe("Of all that is kept on disk beside the cache. Default: maxCacheSize."),
  prices: z.record(z.string(), z.strictObject({ currency: z.string(), perSlotHour: decimal(0, 1e9) })).default({}),
  prefetch: flag.default(true).describe("With virtual directories and a remote store."),
  captureOnly: flag.default(false).describe("Fail every action once its inputs are uploaded."),
  maxInfrastructureFailures: count(1).optional().describe("In a row, after which a slot is out of service."),
  readinessPaths: z.array(z.string().startsWith("/", "must be an absolute path")).default([]),
  ...clientSecurity.shape,
});

export const redis = z.strictObject({
  url: z.string().regex(/^rediss?:\/\//, "must be a redis:// or rediss:// URL"),
  prefix: z
    .string()
    .regex(/^[\w.-]+$/, "must be letters, digits, dots and dashes")
    .default("hearth"),
});

export const sizeClasses = z.strictObject({
  strategy: choice(["fallback", "smallest", "pagerank"]).default("fallback"),
  historySize: count(1, 256).default(32),
  failureCache: duration.prefault("24h"),
  maxBackgroundTasks: count(0).default(100),
  minTimeout: duration.prefault("10s"),
  slowdownExponent: decimal(0, 1).default(0.7),
  timeoutMultiplier: decimal(1, 100).default(1.5),
  convergenceError: decimal(0.000001, 0.5).default(0.002),
});
