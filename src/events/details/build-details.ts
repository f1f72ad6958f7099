import { KiB } from "../../base/units.js";
import type { HistoryStore } from "../history/history-store.js";
import type { ActionRecord, BuildSummary, NamedFile, Records } from "../history/records.js";

const CONSOLE_TAIL_LENGTH = 512 * KiB;
const MAX_LISTED = 2000;
const MAX_FILES_PER_TARGET = 20;
/** A server that was killed leaves its streams marked as open. */
const SILENT_STREAM_MS = 3_600_000;
const SILENT_CLIENT_MS = 60_000;

export type BuildStatus = "running" | "succeeded" | "failed" | "aborted" | "cut off" | "ended";

export interface BuildHeading extends BuildSummary {
  /** "ended" is for a client that sends no events, and so no result. */
  readonly status: BuildStatus;
  readonly startMs: number;
  readonly durationMs: number;
}

export interface BuildDetails extends BuildHeading {
  readonly options: readonly string[];
  readonly metrics: Records["metrics"];
  readonly console: string;
  /** Those that went wrong first. */
  readonly targets: readonly {
    readonly label: string;
    readonly status: string;
    readonly files: readonly NamedFile[];
  }[];
  readonly targetCount: number;
  readonly tests: readonly Records["test"][];
  readonly testCount: number;
  readonly failures: readonly Records["failure"][];
}

export function headingOf(build: BuildSummary): BuildHeading {
  const { startMs = build.firstSeenMs, endMs = build.lastSeenMs } = build;
  return { ...build, status: statusOf(build), startMs, durationMs: Math.max(endMs - startMs, 0) };
}

export async function loadBuildDetails(store: HistoryStore, build: BuildSummary): Promise<BuildDetails> {
  const { id } = build;
  const [targets, tests] = [await all(store.list(id, "target")), await all(store.list(id, "test"))];
  return {
    ...headingOf(build),
    options: (await all(store.list(id, "options")))[0] ?? [],
    metrics: (await all(store.list(id, "metrics")))[0] ?? {},
    console: await consoleOf(store, id),
    targets: worstFirst(targets, "built").map(({ label, status, fileSets }) => ({
      label,
      status,
      files: filesIn(store, id, fileSets),
    })),
    targetCount: targets.length,
    tests: worstFirst(tests, "passed"),
    testCount: tests.length,
    failures: (await all(store.list(id, "failure"))).slice(0, MAX_LISTED),
  };
}

/** The failed ones first, and then the slowest. */
export async function actionsOf(store: HistoryStore, id: string): Promise<ActionRecord[]> {
  const rank = ({ kind, startMs, endMs }: ActionRecord): number =>
    kind === "failed" ? Number.MAX_SAFE_INTEGER : endMs - startMs;
  return (await all(store.list(id, "action"))).sort((left, right) => rank(right) - rank(left));
}

function statusOf({ exit, abortedBecause, stream, lastSeenMs }: BuildSummary): BuildStatus {
  if (exit) return exit.code === 0 ? "succeeded" : exit.name === "INTERRUPTED" ? "aborted" : "failed";
  const silentMs = Date.now() - lastSeenMs;
  if (!stream) return silentMs < SILENT_CLIENT_MS ? "running" : "ended";
  if (stream === "open" && silentMs < SILENT_STREAM_MS) return "running";
  return abortedBecause || stream === "finished" ? "aborted" : "cut off";
}

async function consoleOf(store: HistoryStore, id: string): Promise<string> {
  let text = "";
  for await (const chunk of store.list(id, "console", true)) {
    text = chunk + text;
    if (text.length > CONSOLE_TAIL_LENGTH) return `[The start is left out.]\n${text.slice(-CONSOLE_TAIL_LENGTH)}`;
  }
  return text;
}

function filesIn(store: HistoryStore, id: string, roots: readonly string[]): NamedFile[] {
  const [sets, files] = [new Set(roots.slice(0, MAX_FILES_PER_TARGET)), [] as NamedFile[]];
  for (const key of sets) {
    const set = store.get(id, "fileSet", key);
    if (files.push(...(set?.files ?? [])) >= MAX_FILES_PER_TARGET) break;
    for (const child of set?.fileSets ?? []) if (sets.size < MAX_FILES_PER_TARGET) sets.add(child);
  }
  return files.slice(0, MAX_FILES_PER_TARGET);
}

function worstFirst<Item extends { readonly status: string }>(items: Item[], good: string): Item[] {
  return items.sort((left, right) => Number(left.status === good) - Number(right.status === good)).slice(0, MAX_LISTED);
}

async function all<Item>(items: AsyncIterable<Item>): Promise<Item[]> {
  const list: Item[] = [];
  for await (const item of items) list.push(item);
  return list;
}
