import { Code, HearthError, invalidArgument } from "../base/errors.js";
import type { HistoryStore } from "../events/history/history-store.js";
import type { DirectorySource } from "../reapi/directory.js";
import type { Scheduler } from "../scheduler/scheduler.js";
import type { Exchange } from "../server/http/route.js";
import type { ActionCache } from "../storage/action-cache/action-cache.js";
import type { BlobStore } from "../storage/blobs/blob-store.js";
import type { Leaf } from "../storage/inspection.js";
import type { FarmAdmin } from "../workers/admin/farm-admin.js";
import type { Page } from "./parts.js";

export interface Sources {
  readonly blobs: BlobStore;
  readonly directories: DirectorySource;
  readonly actionCache: ActionCache;
  readonly leaves: readonly Leaf[];
  readonly scheduler: Scheduler;
  readonly admin: FarmAdmin;
  history(): Promise<HistoryStore | undefined>;
}

export type PageRequest = Pick<Exchange, "parts" | "query" | "caller">;

export interface Loaded {
  readonly json: unknown;
  page(): Page;
}

/** Something that has a page and a JSON form. In both paths, a final "/" is followed by its name. */
export interface Resource {
  readonly pagePath: string;
  readonly jsonPath: string;
  /** It checks the caller's rights itself, since they depend on what it finds. */
  load(request: PageRequest, sources: Sources): Promise<Loaded>;
}

export async function requireHistory(sources: Sources): Promise<HistoryStore> {
  const store = await sources.history();
  if (store) return store;
  throw new HearthError(
    Code.NOT_FOUND,
    "this server keeps no history: history.enabled is off, or its log says what broke",
  );
}

/** The instance that the query names, which the caller must be allowed to read. */
export function readableInstance({ query, caller }: PageRequest): string {
  const instanceName = query.get("instance") ?? "";
  caller.require("read", instanceName);
  return instanceName;
}

export function wholeNumber({ query }: PageRequest, name: string, fallback: number): number {
  const text = query.get(name);
  if (text !== null && !/^\d{1,15}$/.test(text)) throw invalidArgument(`"${name}" must be a whole number`);
  return text === null ? fallback : Number(text);
}
