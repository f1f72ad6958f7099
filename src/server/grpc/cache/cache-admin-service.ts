import { Methods } from "../../../reapi/wire/methods.js";
import { type Leaf, statsOf, verifyStores } from "../../../storage/inspection.js";
import type { Router } from "../router.js";

export function serveCacheAdmin(router: Router, leaves: readonly Leaf[]): void {
  router.unary(Methods.getCacheStats, async () => ({ stores: await statsOf(leaves) }));
  router.serverStream(Methods.verifyCache, () => verifyStores(leaves));
}
