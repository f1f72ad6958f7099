import { failedPrecondition, type HearthError, quote } from "../reapi/errors.js";
import { isWorkerProperty, NETWORK_PROPERTIES, type Platform, type PlatformProperty } from "../reapi/platform.js";

/** Hints for other servers' runners, which Buck2's examples send. Ignoring them cannot change a result. */
const HARMLESS_HINTS: readonly string[] = ["recycle-runner", "nonroot-workspace"];
/** The lexicon says "linux"; many builds say "Linux". */
const CASELESS: readonly string[] = ["OSFamily", "ISA", "Arch"];

/** The properties of an action that an executor has to offer. */
export function requirementsOf(platform: Platform, ignored: readonly string[]): Platform {
  return platform.filter(
    ({ name, value }) =>
      value !== "" && !isWorkerProperty(name) && !HARMLESS_HINTS.includes(name) && !ignored.includes(name),
  );
}

export function satisfies(offered: Platform, requirements: Platform): boolean {
  return requirements.every((required) => offers(offered, required));
}

export function unmatchable(requirements: Platform, executors: readonly Platform[]): HearthError {
  if (executors.length === 0) {
    return failedPrecondition("this server has no executor, so it is only a cache. Start it with --slots 1 or more.");
  }
  const unmet = requirements.find((required) => !executors.some((offered) => offers(offered, required)));
  if (!unmet) {
    return failedPrecondition(`no one executor offers all of ${requirements.map(formatProperty).join(", ")}`);
  }
  const values = new Set(executors.flat().flatMap(({ name, value }) => (name === unmet.name ? [quote(value)] : [])));
  const available = values.size > 0 ? ` (offered: ${[...values].join(", ")})` : "";
  const remedy = NETWORK_PROPERTIES.some(({ name }) => name === unmet.name)
    ? "set isolation.allowNetwork"
    : "add it to platform.properties or platform.ignore";
  return failedPrecondition(
    `no executor offers the platform property ${formatProperty(unmet)}${available}. ` +
      `Remove it from the action, or ${remedy} in Hearth's config.`,
  );
}

function offers(offered: Platform, required: PlatformProperty): boolean {
  const normal = (value: string): string => (CASELESS.includes(required.name) ? value.toLowerCase() : value);
  return offered.some(({ name, value }) => name === required.name && normal(value) === normal(required.value));
}

function formatProperty({ name, value }: PlatformProperty): string {
  return quote(`${name}=${value}`);
}
