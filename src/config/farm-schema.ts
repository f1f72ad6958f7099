import { z } from "zod";
import { count, decimal, duration } from "./quantities.js";
import { clientSecurity } from "./security-schema.js";

export const executor = z.strictObject({
  name: z.string().optional().describe("Default: the host name."),
  sizeClass: decimal(0.01, 1_000_000).default(1).describe("The cost of a slot, relative to those of other executors."),
  drainTimeout: duration.prefault("10m"),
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
  strategy: z.enum(["fallback", "smallest", "pagerank"]).default("fallback"),
  historySize: count(1, 256).default(32),
  failureCache: duration.prefault("24h"),
  maxBackgroundTasks: count(0).default(100),
  minTimeout: duration.prefault("10s"),
  slowdownExponent: decimal(0, 1).default(0.7),
  timeoutMultiplier: decimal(1, 100).default(1.5),
  convergenceError: decimal(0.000001, 0.5).default(0.002),
});
