import { z } from "zod";
import { age, count, flag, size } from "./quantities.js";
import { clientSecurity } from "./security-schema.js";

export const httpUrl = z.url({ protocol: /^https?$/, error: "must be an http:// or https:// URL" });

export const history = z.strictObject({
  enabled: flag.default(true),
  maxAge: age.prefault("30d"),
  maxSize: size.prefault("2GiB"),
});

export const tracing = z.strictObject({
  url: httpUrl.describe("An OTLP collector, such as http://127.0.0.1:4318/v1/traces."),
  headers: z.record(z.string(), z.string()).optional(),
});

export const actionLog = z.strictObject({
  url: z.string().describe("A gRPC CompletedActionLogger."),
  queueSize: count(1).default(10_000),
  ...clientSecurity.shape,
});
