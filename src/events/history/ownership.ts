import { createHash } from "node:crypto";
import type { BuildSummary, Entry } from "./records.js";

const MAX_INSTANCES_PER_BUILD = 8;
/** No id that a client chooses has it. */
export const NAMESAKE_MARK = "~";

/**
 * Clients choose the ids of builds, so an id proves nothing. Yet one build may span instances, since Bazel has one name
 * for its events and another for its actions. That is allowed only to the caller that began it.
 */
export function mayChange(build: BuildSummary, entry: Entry): boolean {
  const instances = new Set([...build.instances, entry.instanceName]);
  if (instances.size === 1) return true;
  // The first release did not note whose events a build had.
  const eventsInstance = build.eventsInstance ?? (build.stream ? build.instances[0] : entry.instanceName);
  const isSecondStream = hasEvents(entry) && eventsInstance !== entry.instanceName;
  return build.caller === entry.caller && !isSecondStream && instances.size <= MAX_INSTANCES_PER_BUILD;
}

export function hasEvents({ records }: Entry): boolean {
  return records.some(({ kind }) => kind !== "action" && kind !== "run");
}

/** Where an entry goes if the build that it names is somebody else's. */
export function namesakeId({ build, instanceName }: Entry): string {
  return `${build}${NAMESAKE_MARK}${createHash("sha256").update(instanceName).digest("hex").slice(0, 16)}`;
}
