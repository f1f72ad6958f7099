import { createPublicKey } from "node:crypto";
import { createLocalJWKSet, type JWTVerifyGetKey, jwtVerify } from "jose";
import { LRUCache } from "lru-cache";
import { Code, HearthError, messageOf } from "../../base/errors.js";
import { type Grant, grantsSchema } from "./caller.js";

export interface JwtRules {
  readonly issuer: string;
  readonly audience: string;
  /** A JSON Web Key Set, or one public key as PEM. */
  readonly keys: string;
  /** The claim that holds a token's own grants. */
  readonly grantsClaim: string;
  /** For every valid token. */
  readonly grants: readonly Grant[];
}

type Holder = { name: string; grants: readonly Grant[] };

/** Takes only signatures by public keys, and only tokens that expire. */
export function jwtVerifier({
  issuer,
  audience,
  keys,
  grantsClaim,
  grants,
}: JwtRules): (token: string) => Promise<Holder> {
  const pemKey = keys.trimStart().startsWith("{") ? undefined : createPublicKey(keys);
  const keyFor: JWTVerifyGetKey = pemKey ? () => pemKey : createLocalJWKSet(JSON.parse(keys));
  // A build makes thousands of calls with one token.
  const verified = new LRUCache<string, Holder>({ max: 1000 });
  return async (token) => {
    const known = verified.get(token);
    if (known) return known;
    try {
      const { payload } = await jwtVerify(token, keyFor, { issuer, audience, requiredClaims: ["exp"] });
      const own = grantsSchema.safeParse(payload[grantsClaim] ?? []).data;
      if (!own) throw new Error(`its claim ${grantsClaim} is not a list of grants`);
      const holder = { name: payload.sub ?? "the token", grants: [...grants, ...own] };
      verified.set(token, holder, { ttl: Math.max((payload.exp ?? 0) * 1000 - Date.now(), 1) });
      return holder;
    } catch (error) {
      throw new HearthError(Code.UNAUTHENTICATED, `the token is not valid: ${messageOf(error)}`);
    }
  };
}
