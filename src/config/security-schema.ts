import { z } from "zod";

/** How Hearth proves itself to another server, and checks it. */
export const clientSecurity = z.strictObject({
  apiKey: z.string().optional().describe("An API key or a JWT, sent as a bearer token."),
  headers: z.record(z.string(), z.string()).optional(),
  ca: z.string().optional().describe("A PEM file. Default: the system's authorities."),
  cert: z.string().optional().describe("A PEM file, for mutual TLS."),
  key: z.string().optional().describe("A PEM file, for mutual TLS."),
});

export type ClientSecurityConfig = z.output<typeof clientSecurity>;
