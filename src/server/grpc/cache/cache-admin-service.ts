import { Methods } from "../../../reapi/wire/methods.js";
import { type Leaf, statsOf, verifyStores } from "../../../storage/inspection.js";
import type { FarmAdmin } from "../../../workers/admin/farm-admin.js";
import type { Router } from "../router.js";

export function serveCacheAdmin(
  router: Router,
  { leaves, admin }: { leaves: readonly Leaf[]; admin: FarmAdmin },
): void {
  router.unary(Methods.getCacheStats, async () => ({
    stores: await statsOf(leaves),
    scratch: await admin.scratchStats(),
  }));
  router.serverStream(Methods.verifyCache, () => verifyStores(leaves));
}
