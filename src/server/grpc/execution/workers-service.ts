import { Methods } from "../../../reapi/wire/methods.js";
import type { WorkerAdmin } from "../../../workers/admin/worker-admin.js";
import type { Router } from "../router.js";

export function serveWorkers(router: Router, admin: WorkerAdmin): void {
  router.unary(Methods.listPools, async () => ({ pools: await admin.listPools() }));
  router.unary(Methods.readLogs, async ({ key }) => ({ logs: await admin.readLogs(key) }));
  router.unary(Methods.stopPool, async ({ key }) => {
    await admin.stopPool(key);
    return {};
  });
}
