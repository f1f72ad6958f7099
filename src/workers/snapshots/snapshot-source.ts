import type { PathList } from "../../base/paths/path-tree.js";
import type { PipedProcess } from "../../sandbox/sandbox.js";
import type { WorkerKey } from "../planning/worker-key.js";
import type { ProtocolName } from "../protocols/protocol.js";

export interface RestoredProcess {
  readonly process: PipedProcess;
  /** What the process has made in its directory. */
  readonly own: PathList;
  /** How many it had answered. */
  readonly requests: number;
}

/** What a worker needs of snapshots. */
export interface SnapshotSource {
  /** Gives nothing if the key has none. If that fails, it is discarded. `root` must hold the tool already. */
  restore(key: WorkerKey, into: { root: string; protocol: ProtocolName }): Promise<RestoredProcess | undefined>;
  /** Never rejects. */
  discard(key: Pick<WorkerKey, "id" | "instanceName">): Promise<void>;
  /** What is known here of the key's snapshot. */
  statusOf(keyId: string): SnapshotStatus | undefined;
}

export interface SnapshotStatus {
  /** How many requests its process had answered. */
  readonly requests: number;
  /** Unset if taking it failed. */
  readonly bytes?: number;
  readonly restoreMs?: number;
  readonly failure?: string;
}
