import { z } from "zod";
import type { Log } from "../../base/log.js";
import type { VersionedFile } from "../../base/os/versioned-file.js";
import { readVersioned, writeVersioned } from "../../base/os/versioned-file.js";
import type { Decision } from "./scheduler-state.js";
import type { Table } from "./table.js";

const MAX_DECISIONS = 1000;

const fileSchema = z.object({
  decisions: z.array(z.tuple([z.string(), z.object({ atMs: z.number(), reason: z.string() })])),
});

/**
 * Decisions that hold for the whole farm. Each server keeps a copy in a file, and gives the shared table whatever that
 * lacks, so a decision outlives both a restart and an empty Redis.
 */
export class Decisions {
  private readonly known = new Map<string, Decision>();
  private readonly observers: ((subject: string) => void)[] = [];
  private saving: Promise<void> = Promise.resolve();
  private isSaveWaiting = false;

  static async open(table: Table<Decision>, file: VersionedFile, log: Log): Promise<Decisions> {
    const decisions = new Decisions(table, file, log);
    const saved = fileSchema.safeParse(await readVersioned(file)).data;
    for (const [subject, decision] of saved?.decisions ?? []) decisions.known.set(subject, decision);
    await table.follow({
      changed: (key, decision) => decisions.learn(decodeURIComponent(key), decision),
      reset(shared): void {
        for (const [key, decision] of shared) decisions.learn(decodeURIComponent(key), decision);
        for (const [subject, { atMs }] of decisions.known)
          if (shared.get(encodeURIComponent(subject))?.atMs !== atMs) decisions.share(subject).catch(() => {});
      },
    });
    return decisions;
  }

  private constructor(
    private readonly table: Table<Decision>,
    private readonly file: VersionedFile,
    private readonly log: Log,
  ) {}

  get all(): ReadonlyMap<string, Decision> {
    return this.known;
  }

  observe(observer: (subject: string) => void): void {
    this.observers.push(observer);
  }

  /** It holds here at once. If this fails, the other servers hear of it when Redis is back. An empty reason takes it back. */
  async decide(subject: string, reason: string): Promise<void> {
    // Later than the last one, whatever that server's clock said.
    this.learn(subject, { reason, atMs: Math.max(Date.now(), (this.known.get(subject)?.atMs ?? 0) + 1) });
    await this.saving;
    await this.share(subject);
  }

  private async share(subject: string): Promise<void> {
    const own = this.known.get(subject);
    await this.table.update(encodeURIComponent(subject), (shared) =>
      own && own.atMs > (shared?.atMs ?? 0) ? own : undefined,
    );
  }

  private learn(subject: string, decision: Decision): void {
    if (decision.atMs <= (this.known.get(subject)?.atMs ?? 0)) return;
    this.known.delete(subject);
    this.known.set(subject, decision);
    if (this.known.size > MAX_DECISIONS) {
      const oldestFirst = [...this.known];
      const [leastNeeded = ""] = oldestFirst.find(([, { reason }]) => !reason) ?? oldestFirst[0] ?? [];
      this.known.delete(leastNeeded);
    }
    this.save();
    for (const observer of this.observers) observer(subject);
  }

  private save(): void {
    if (this.isSaveWaiting) return;
    this.isSaveWaiting = true;
    this.saving = this.saving
      .then(() => {
        this.isSaveWaiting = false;
        return writeVersioned(this.file, { decisions: [...this.known] });
      })
      .catch((error: unknown) => this.log.warn({ err: error }, `cannot save ${this.file.path}`));
  }
}
