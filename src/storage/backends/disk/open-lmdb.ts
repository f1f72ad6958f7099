import { open, type RootDatabase } from "lmdb";

/** All writes must be in transactions. With its own batching, lmdb leaves a rejection unhandled when a commit fails. */
export function openLmdb(folder: string): RootDatabase {
  return open({ path: folder, noSubdir: false, eventTurnBatching: false });
}

/** Fails with the cause of a failed commit, which lmdb hides in a second promise. */
export function transact<Result>(root: RootDatabase, change: () => Result): Promise<Result> {
  return root
    .transaction(change)
    .catch((error: { commitError?: Promise<never> }) => error.commitError ?? Promise.reject(error));
}
