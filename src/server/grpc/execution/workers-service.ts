import { Methods } from "../../../reapi/wire/methods.js";
import type { FarmAdmin } from "../../../workers/admin/farm-admin.js";
import type { Router } from "../router.js";

export function serveWorkers(router: Router, admin: FarmAdmin): void {
  router.unary(Methods.listPools, () => admin.listPools());
  router.unary(Methods.readLogs, async ({ key }) => ({ logs: await admin.readLogs(key) }));
  router.unary(Methods.stopPool, async ({ key }) => {
    await admin.stopPool(key);
    return {};
  });
}
