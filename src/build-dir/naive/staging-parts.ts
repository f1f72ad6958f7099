import type { Owner } from "../../base/os/owner.js";
import type { DirectorySource } from "../../reapi/directory.js";
import type { BlobStore } from "../../storage/blobs/blob-store.js";
import type { Trash } from "./trash.js";
import type { WriteWatch } from "./write-watch.js";

export interface StagingParts {
  readonly blobs: BlobStore;
  readonly directories: DirectorySource;
  readonly trash: Trash;
  readonly owner?: Owner | undefined;
  readonly writes?: WriteWatch | undefined;
}
