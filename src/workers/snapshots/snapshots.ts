import { mkdir } from "node:fs/promises";
import { join } from "node:path";
import { LRUCache } from "lru-cache";
import { Code, hasCode, messageOf } from "../../base/errors.js";
import type { Log } from "../../base/log.js";
import type { PathList } from "../../base/paths/path-tree.js";
import { formatBytes, formatDuration } from "../../base/units.js";
import { resolvedImageOf } from "../../reapi/container-image.js";
import type { Checkpoint } from "../../sandbox/checkpoint/checkpoint.js";
import type { Sandbox } from "../../sandbox/sandbox.js";
import { shortKey, type WorkerKey } from "../planning/worker-key.js";
import type { ProtocolName } from "../protocols/protocol.js";
import type { SystemFiles } from "./machine-identity.js";
import type { RestoredProcess, SnapshotSource, SnapshotStatus } from "./snapshot-source.js";
import type { SnapshotId, SnapshotStore } from "./snapshot-store.js";

/** The guess for a snapshot that has not been restored here. */
const RESTORE = { baseMs: 500, bytesPerMs: 300_000 };

export interface SnapshotsParts {
  readonly store: SnapshotStore;
  readonly systemFiles: SystemFiles;
  readonly sandbox: Sandbox;
  /** For images while they are unpacked. Only root can enter it. */
  readonly folder: string;
  readonly log: Log;
  discardFolder(path: string): void;
}

/** A worker that is held for a checkpoint. */
export interface Subject {
  readonly key: WorkerKey;
  readonly label: string;
  readonly protocol: ProtocolName;
  readonly requests: number;
  readonly startedAtMs: number;
  /** Saves the process, unless it has been taken for a request meanwhile. */
  checkpoint(folder: string): Promise<{ checkpoint: Checkpoint; own: PathList } | undefined>;
}

/** Takes, restores and discards the snapshots of one executor's workers. */
export class Snapshots implements SnapshotSource {
  private readonly statuses = new LRUCache<string, SnapshotStatus>({ max: 1000 });
  private readonly taking = new Map<string, AbortController>();
  private lastFolder = 0;

  constructor(private readonly parts: SnapshotsParts) {}

  statusOf(keyId: string): SnapshotStatus | undefined {
    return this.statuses.get(keyId);
  }

  /** Never rejects. `whenIdle` settles when there is no real work. */
  async take(subject: Subject, whenIdle: () => Promise<void>): Promise<void> {
    const { key, label: tool, requests } = subject;
    const [discarded, fields] = [new AbortController(), { tool, key: shortKey(key.id), requests }];
    this.taking.set(key.id, discarded);
    try {
      const bytes = await this.inFolder((folder) =>
        this.save(subject, folder, () => whenIdle().then(() => discarded.signal.throwIfAborted())),
      );
      if (discarded.signal.aborted) return await this.discard(key);
      if (bytes === undefined) return;
      this.statuses.set(key.id, { requests, bytes, restoreMs: RESTORE.baseMs + bytes / RESTORE.bytesPerMs });
      this.parts.log.info({ ...fields, size: formatBytes(bytes) }, "saved a snapshot");
    } catch (error) {
      if (discarded.signal.aborted || hasCode(error, Code.CANCELLED)) return;
      this.statuses.set(key.id, { ...this.statusOf(key.id), requests, failure: messageOf(error) });
      this.parts.log.warn({ ...fields, why: messageOf(error) }, "cannot take a snapshot");
    } finally {
      this.taking.delete(key.id);
    }
  }

  async restore(
    key: WorkerKey,
    { root, protocol }: { root: string; protocol: ProtocolName },
  ): Promise<RestoredProcess | undefined> {
    const { store, systemFiles, sandbox, log } = this.parts;
    const start = performance.now();
    try {
      const snapshot = await store.get(key);
      if (!snapshot) this.forgetStored(key.id);
      if (snapshot?.protocol !== protocol) return undefined;
      const { checkpoint, own, requests, bytes } = snapshot;
      const process = await this.inFolder(async (folder) => {
        const fingerprint = systemFiles.fingerprint().catch(messageOf);
        await snapshot.unpack(folder);
        if ((await fingerprint) !== snapshot.systemFiles) throw new Error("it was taken with other system files");
        return sandbox.restore?.(root, { folder, checkpoint }, resolvedImageOf(key.platform));
      });
      const restoreMs = performance.now() - start;
      this.statuses.set(key.id, { requests, bytes, restoreMs });
      log.info({ key: shortKey(key.id), requests, took: formatDuration(restoreMs) }, "restored a worker");
      return process && { process, own, requests };
    } catch (error) {
      log.warn({ key: shortKey(key.id), why: messageOf(error) }, "cannot restore a worker");
      await this.discard(key);
      throw error;
    }
  }

  async discard(key: SnapshotId): Promise<void> {
    this.taking.get(key.id)?.abort();
    this.statuses.delete(key.id);
    await this.parts.store
      .remove(key)
      .catch((error: unknown) => this.parts.log.error({ err: error }, "cannot delete a snapshot"));
  }

  private async save(subject: Subject, folder: string, whenIdle: () => Promise<void>): Promise<number | undefined> {
    const { store, systemFiles } = this.parts;
    const { key, protocol, requests, startedAtMs } = subject;
    const saved = await subject.checkpoint(folder);
    if (!saved) return undefined;
    await whenIdle();
    const fingerprint = await systemFiles.fingerprint();
    const changed = await systemFiles.changedSince(startedAtMs);
    if (changed) throw new Error(`${changed} has changed since the worker started`);
    const { directories, leaves } = saved.own;
    const own = { directories: [...directories], leaves: [...leaves] };
    const description = { protocol, requests, systemFiles: fingerprint, own, checkpoint: saved.checkpoint };
    return store.put(key, { folder, description }, whenIdle);
  }

  /** The cache has evicted it, or another executor has discarded it. */
  private forgetStored(keyId: string): void {
    if (this.statusOf(keyId)?.bytes !== undefined) this.statuses.delete(keyId);
  }

  private async inFolder<Result>(use: (folder: string) => Promise<Result>): Promise<Result> {
    const folder = join(this.parts.folder, String(++this.lastFolder));
    await mkdir(folder, { mode: 0o700 });
    return use(folder).finally(() => this.parts.discardFolder(folder));
  }
}
