import { hostname } from "node:os";
import type { Config } from "../config/schema.js";
import { type Address, formatAddress } from "../reapi/address.js";
import { formatBytes } from "../reapi/units.js";

export interface Started {
  readonly grpc: Address;
  readonly http: Address;
  readonly unsandboxedBecause: string | undefined;
}

/** What `hearth serve` prints once it is ready. */
export function banner(started: Started, config: Config): string {
  const grpc = `grpc://${reachable(started.grpc)}`;
  const bazelrc =
    config.slots === 0
      ? [`build --remote_cache=${grpc}`]
      : [
          `build --remote_executor=${grpc}`,
          "build --experimental_remote_mark_tool_inputs",
          // More jobs than slots, so that the next action is uploaded and waiting when a slot comes free.
          `build --jobs=${Math.max(4 * config.slots, 16)}`,
        ];
  return [
    `Hearth is ready on ${grpc} and http://${reachable(started.http)}`,
    `${config.slots} slots; a cache of up to ${formatBytes(config.maxCacheSize)} in ${config.dataDir}`,
    ...(started.unsandboxedBecause ? [`Actions run without a sandbox: ${started.unsandboxedBecause}.`] : []),
    "",
    "Add to your .bazelrc:",
    "",
    ...bazelrc,
    "",
    "",
  ].join("\n");
}

function reachable(address: Address): string {
  return formatAddress(["0.0.0.0", "::"].includes(address.host) ? { ...address, host: hostname() } : address);
}
