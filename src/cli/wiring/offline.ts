import { existsSync } from "node:fs";
import { join } from "node:path";
import { failedPrecondition } from "../../base/errors.js";
import type { Config } from "../../config/schema.js";
import type { Leaf } from "../../storage/inspection.js";
import { withContext } from "../context.js";
import { claimDataDir, DATA_DIR_MARKER } from "./data-dir.js";
import { StoreBuilder } from "./stores.js";

/** Opens the stores of a server that is not running. Nothing is evicted, whatever limits that server has. */
export function withStoredData(config: Config, use: (leaves: readonly Leaf[]) => Promise<void>): Promise<void> {
  if (!existsSync(join(config.dataDir, DATA_DIR_MARKER)))
    throw failedPrecondition(`${config.dataDir} is not a data directory of Hearth`);
  return withContext(config, async (context) => {
    const everything = { has: (): boolean => true };
    const builder = new StoreBuilder(context, await claimDataDir(context), () => async () => everything);
    await builder.open(config.store);
    await use(builder.leaves);
  });
}
