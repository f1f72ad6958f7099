import { formatDuration } from "../../base/units.js";
import { type BuildHeading, headingOf } from "../../events/details/build-details.js";
import { buildPath } from "../../events/links.js";
import { badge, code, count, empty, link, note, type Page, table, time } from "../parts.js";
import { type Loaded, type Resource, requireHistory, wholeNumber } from "../resource.js";

const PAGE_SIZE = 100;

export const buildsResource: Resource = {
  pagePath: "/",
  jsonPath: "/api/invocations",
  async load(request, sources): Promise<Loaded> {
    const store = await requireHistory(sources);
    const builds: BuildHeading[] = [];
    let nextBefore: number | undefined;
    for await (const build of store.buildsBefore(wholeNumber(request, "before", Number.MAX_SAFE_INTEGER))) {
      const oldestMs = builds.at(-1)?.firstSeenMs;
      // A page never ends between two builds of the same millisecond, which the next could not tell apart.
      nextBefore = builds.length >= PAGE_SIZE && build.firstSeenMs !== oldestMs ? oldestMs : undefined;
      if (nextBefore) break;
      if (build.instances.every((name) => request.caller.may("read", name))) builds.push(headingOf(build));
    }
    return { json: { builds, nextBefore }, page: () => render(builds, nextBefore) };
  },
};

export function titleOf({ command, patterns = [], id }: BuildHeading): string {
  return command ? [command, ...patterns].join(" ") : `Build ${id}`;
}

function render(builds: readonly BuildHeading[], nextBefore: number | undefined): Page {
  const list = table(builds, {
    Result: ({ status }) => badge(status),
    Build: (build) => link(buildPath(build.id), titleOf(build)),
    Started: ({ startMs }) => time(startMs),
    Took: ({ durationMs }) => formatDuration(durationMs),
    Warm: ({ actions }) => count(actions.warm ?? 0),
    Restored: ({ actions }) => count(actions.restored ?? 0),
    Cold: ({ actions }) => count(actions.cold ?? 0),
    "One-shot": ({ actions }) => count(actions["one-shot"] ?? 0),
    Cached: ({ actions }) => count(actions.cached ?? 0),
    "Saved by workers": ({ timeSavedMs }) => formatDuration(timeSavedMs),
  });
  const hint = ["No builds yet. Add the lines that ", code("hearth serve"), " printed to your .bazelrc, and build."];
  return {
    title: "Builds",
    body: [
      builds.length > 0 ? list : empty(hint),
      nextBefore !== undefined && note(link(`/?before=${nextBefore}`, "Older")),
    ],
    isLive: true,
  };
}
