import type { NodeInfo } from "../base/os/node-info.js";

import type { Owner } from "../base/os/owner.js";
import type { PathList } from "../base/paths/path-tree.js";
import type { Observed } from "../jobs/observed.js";
import type { PoolDevice } from "./file-pool/pool-device.js";

/** A digest as the file system's thread knows it. The key is `digestKey`'s. */
export interface BlobRef {
  readonly key: string;
  readonly size: number;
}

export type Listed =
  | { readonly kind: "file"; readonly blob: BlobRef; readonly mode: number; readonly mtimeMs: number | undefined }
  | { readonly kind: "directory"; readonly blob: BlobRef }
  | { readonly kind: "symlink"; readonly target: string };

/** An input directory, by name. Like all names in the thread, these hold one byte a character. */
export type Listing = ReadonlyMap<string, Listed>;

/** A small blob itself, or an unlinked file that the receiver closes. */
export type Content = Uint8Array | { readonly descriptor: number };

export interface Quota {
  readonly maxFiles: number;
  readonly maxBytes: number;
}

export interface ThreadSetup {
  readonly fuseDescriptor: number;
  /** Becomes readable when there is a message. */
  readonly wakeDescriptor: number;
  readonly device: PoolDevice;
  readonly owner: Owner;
  readonly quota: Quota;
}

/** A node by the names that lead to it from a workspace's root. */
export interface NodeAddress {
  readonly workspace: number;
  readonly names: readonly string[];
}

export interface PoolUsage {
  readonly filesCreated: number;
  readonly peakFiles: number;
  readonly peakBytes: number;
  readonly bytesWritten: number;
  /** Of inputs that the action touched. */
  readonly inputsRead: number;
  readonly inputBytesRead: number;
}

/** Why an action's view of its files failed. */
export type Fault =
  | { readonly kind: "fetch"; readonly failure: number }
  | { readonly kind: "limit"; readonly limit: string }
  | { readonly kind: "internal"; readonly message: string };

export interface Staging {
  readonly keep: PathList | undefined;
  readonly inputTimeMs: number;
}

export interface Inspected extends NodeInfo {
  /** The handles that can write to it, with a descriptor or with only a mapping left. */
  readonly writers: number;
  /** One of them still has its descriptor. */
  readonly isOpen: boolean;
}

/** What the main thread can ask. */
export interface BuildControl {
  /** `at` is the parent, which is made if need be. Without it, the workspace is in the mount's root. */
  create(id: number, name: string, at: NodeAddress | undefined): void;
  stage(workspace: number, root: BlobRef, staging: Staging & { observe: boolean }): string[];
  report(workspace: number): { usage: PoolUsage; fault: Fault | undefined; observed: Observed | undefined };
  /** Undoes what commands did, as a staging of the same tree would. */
  tidy(workspace: number, staging: Staging): void;
  adoptChanges(workspace: number): PathList;
  dispose(workspace: number): void;
  list(address: NodeAddress): string[];
  inspect(address: NodeAddress): Inspected | undefined;
  /** Has the kernel send the pages that were changed through a mapping. */
  writeBack(address: NodeAddress): void;
  makeFolder(address: NodeAddress): void;
  read(address: NodeAddress, offset: number, length: number): Uint8Array;
  readLink(address: NodeAddress): string;
}

interface Named {
  /** From the workspace's root. */
  readonly path: string;
  readonly mode: number;
  readonly mtimeMs: number;
}

/** An entry of an output path. It is a stored format. */
export type Placed = Named &
  (
    | { readonly kind: "directory" }
    | { readonly kind: "symlink"; readonly target: string }
    | { readonly kind: "file"; readonly blob: BlobRef }
  );

/** A written file has no blob yet. Its revision changes whenever its contents do. */
export type Seen = Placed | (Named & { readonly kind: "written"; readonly size: number; readonly revision: string });

export interface Control extends BuildControl {
  /** Each replaces what is there, and makes its parents. */
  place(workspace: number, entries: readonly Placed[]): void;
  remove(workspace: number, paths: readonly string[]): void;
  /** It follows no symlink: a path through one is "unknown". */
  see(workspace: number, paths: readonly string[]): (Seen | "absent" | "unknown")[];
  seeAll(workspace: number): Seen[];
  /** Backs a written file by this blob, unless it has changed since or is open for writing. */
  seal(address: NodeAddress, revision: string, blob: BlobRef): boolean;
}

export type Fetched = { readonly listing: Listing } | { readonly content: Content } | { readonly failure: number };

export type ToThread =
  | { readonly kind: "call"; readonly id: number; readonly method: keyof Control; readonly args: readonly unknown[] }
  | { readonly kind: "fetched"; readonly id: number; readonly fetched: Fetched }
  | { readonly kind: "stop" };

export type FromThread =
  | {
      readonly kind: "fetch";
      readonly id: number;
      readonly what: "listing" | "content";
      readonly workspace: number;
      readonly blob: BlobRef;
    }
  /** The caller writes the notices to the kernel: from the thread that serves it, they could deadlock. */
  | {
      readonly kind: "reply";
      readonly id: number;
      readonly value?: unknown;
      readonly fault?: Fault;
      readonly notices: readonly Uint8Array[];
    };
