import { z } from "zod";
import { grantsSchema as grants } from "../server/access/caller.js";

/** How Hearth proves itself to another server, and checks it. */
export const clientSecurity = z.strictObject({
  apiKey: z.string().optional().describe("An API key or a JWT, sent as a bearer token."),
  headers: z.record(z.string(), z.string()).optional(),
  ca: z.string().optional().describe("A PEM file. Default: the system's authorities."),
  cert: z.string().optional().describe("A PEM file, for mutual TLS."),
  key: z.string().optional().describe("A PEM file, for mutual TLS."),
});

export type ClientSecurityConfig = z.output<typeof clientSecurity>;

export const tls = z.strictObject({
  cert: z.string().describe("A PEM file."),
  key: z.string().describe("A PEM file."),
  clientCa: z.string().optional().describe("A PEM file. Clients must then show a certificate from this authority."),
});

export const auth = z.strictObject({
  anonymous: grants.default([]),
  apiKeys: z
    .array(z.strictObject({ name: z.string(), key: z.string().min(16, "must have 16 characters or more"), grants }))
    .default([]),
  certificates: z.array(z.strictObject({ commonName: z.string(), grants })).default([]),
  jwt: z
    .strictObject({
      issuer: z.string(),
      audience: z.string(),
      keys: z.string().describe("A file with a JSON Web Key Set, or a public key as PEM."),
      grantsClaim: z.string().default("hearth_grants"),
      grants: grants.default([]),
    })
    .optional(),
});
