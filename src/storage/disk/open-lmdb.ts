import { open, type RootDatabase } from "lmdb";

/** All writes must be in transactions. With its own batching, lmdb leaves a rejection unhandled when a commit fails. */
export function openLmdb(folder: string): RootDatabase {
  return open({ path: folder, noSubdir: false, eventTurnBatching: false });
}
