import { hostname } from "node:os";
import { type Address, formatAddress } from "../base/address.js";
import { formatBytes } from "../base/units.js";
import type { Config } from "../config/schema.js";
import { LOCAL_STORE } from "../config/store-schema.js";

export interface Started {
  /** The main one first. */
  readonly endpoints: readonly { readonly address: Address; readonly services: Config["services"] }[];
  readonly http: Address;
  readonly unsandboxedBecause: string | undefined;
  /** How inputs get into the build directories, if there are any. */
  readonly staging: string | undefined;
}

/** What `hearth serve` prints once it is ready. */
export function banner(started: Started, config: Config): string {
  const secure = config.tls ? "s" : "";
  const urls = started.endpoints.map(({ address, services }) => ({
    url: `grpc${secure}://${reachable(address)}`,
    services,
  }));
  const urlOf = (service: Config["services"][number]): string | undefined =>
    urls.find(({ services }) => services.includes(service))?.url;
  const [cache, executor] = [urlOf("cache"), urlOf("execution")];
  const execution = [
    `build --remote_executor=${executor}`,
    "build --experimental_remote_mark_tool_inputs",
    // More jobs than slots, so that the next action is uploaded and waiting when a slot comes free.
    `build --jobs=${config.slots === 0 ? 100 : Math.max(4 * config.slots, 16)}`,
  ];
  const bazelrc = [
    ...(cache && cache !== executor ? [`build --remote_cache=${cache}`] : []),
    ...(executor ? execution : []),
    ...(config.history.enabled
      ? [`build --bes_backend=${urls[0]?.url}`, `build --bes_results_url=${pagesUrl(started.http, config)}/invocation/`]
      : []),
  ];
  const store =
    config.store === LOCAL_STORE
      ? `a cache of up to ${formatBytes(config.maxCacheSize)}`
      : `the store "${config.store}"`;
  return [
    `Hearth is ready on ${urls[0]?.url} and http${secure}://${reachable(started.http)}`,
    `${config.slots} slots; ${store}; data in ${config.dataDir}`,
    ...(started.staging ? [`Inputs are ${started.staging}.`] : []),
    ...(started.unsandboxedBecause ? [`Actions run without a sandbox: ${started.unsandboxedBecause}.`] : []),
    ...(executor && config.slots === 0 ? [`Actions need an executor: hearth executor --scheduler ${executor}`] : []),
    "",
    "Add to your .bazelrc:",
    "",
    ...bazelrc,
    "",
    ...(cache && executor
      ? ["Or, for Buck2, to your .buckconfig:", "", ...buckconfig(cache, executor, config), ""]
      : []),
    "",
  ].join("\n");
}

/** Buck2 refuses grpcs://, and has a key for TLS instead. */
function buckconfig(cache: string, executor: string, { tls, defaultDigestFunction }: Config): string[] {
  const plain = (url: string): string => url.replace(/^grpcs:/, "grpc:");
  return [
    "[buck2_re_client]",
    `engine_address = ${plain(executor)}`,
    `action_cache_address = ${plain(cache)}`,
    `cas_address = ${plain(cache)}`,
    `tls = ${Boolean(tls)}`,
    "[buck2]",
    `digest_algorithms = ${defaultDigestFunction.toUpperCase()}`,
  ];
}

export function pagesUrl(http: Address, { publicUrl, tls }: Config): string {
  return publicUrl?.replace(/\/+$/, "") ?? `http${tls ? "s" : ""}://${reachable(http)}`;
}

function reachable(address: Address): string {
  return formatAddress(["0.0.0.0", "::"].includes(address.host) ? { ...address, host: hostname() } : address);
}
