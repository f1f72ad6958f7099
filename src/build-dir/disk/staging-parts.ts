import { pace } from "../../base/async/pace.js";
import type { Owner } from "../../base/os/owner.js";
import type { DirectorySource } from "../../reapi/directory.js";
import type { BlobStore } from "../../storage/blobs/blob-store.js";
import type { DirectoryUse } from "../build-directory.js";
import type { ChangeWatch } from "./changes/change-watch.js";
import type { Spares } from "./diff/spares.js";
import type { LargeFiles } from "./large-files.js";
import type { SharedFile } from "./overlay/shared-files.js";
import type { Trash } from "./trash.js";

/** What all the build directories of an executor share. */
export interface StagingParts {
  readonly blobs: BlobStore;
  readonly directories: DirectorySource;
  readonly owner: Owner | undefined;
  readonly trash: Trash;
  readonly spares: Spares;
  readonly largeFiles: LargeFiles;
  readonly watch: ChangeWatch | undefined;
}

/** One staging of one build directory. */
export interface Staging extends StagingParts {
  readonly use: DirectoryUse;
  /** Whose spares it may take, and leave. */
  readonly spareGroup: string;
  /** Other commands are at work in the directory, so it has files that are not on record and must stay. */
  readonly isShared: boolean;
  /** Not for a worker that does not say which it has open: it would go on reading the old ones. */
  readonly mayReplaceDirectories: boolean;
  /** The input root, as this process reaches it. */
  readonly rootPath: string;
  /** The shared files that the directory depends on. None of them is evicted. */
  readonly held: Set<SharedFile>;
  readonly signal: AbortSignal;
}

/** Await it between the steps of a staging. */
export function step({ signal }: Staging): Promise<void> | undefined {
  signal.throwIfAborted();
  return pace();
}
