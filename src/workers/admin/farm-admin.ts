import type { ScratchStats } from "../../build-dir/scratch-budget.js";
import { findPool, type PoolReport, type WorkerAdmin, type WorkerLog } from "./worker-admin.js";

/** What an operator can ask of one executor. */
export interface ExecutorAdmin {
  readonly workers: WorkerAdmin;
  scratchStats(): Promise<ScratchStats>;
}

/** The workers and disks of all the executors that are connected to this server. */
export class FarmAdmin implements WorkerAdmin {
  private readonly executors = new Map<ExecutorAdmin, string>();

  /** Gives the function that removes it. */
  add(name: string, admin: ExecutorAdmin): () => void {
    this.executors.set(admin, name);
    return () => void this.executors.delete(admin);
  }

  async listPools(): Promise<PoolReport[]> {
    return (await this.survey()).map(({ pool }) => pool);
  }

  async readLogs(key: string): Promise<WorkerLog[]> {
    const read = async ({ admin, pool }: { admin: WorkerAdmin; pool: PoolReport }): Promise<WorkerLog[]> =>
      (await admin.readLogs(pool.key ?? "")).map((log) => ({ ...log, executor: pool.executor }));
    return (await Promise.all((await this.holdersOf(key)).map(read))).flat();
  }

  async stopPool(key: string): Promise<void> {
    await Promise.all((await this.holdersOf(key)).map(({ admin, pool }) => admin.stopPool(pool.key ?? "")));
  }

  /** It leaves out an executor that cannot tell, such as one of an earlier release. */
  async scratchStats(): Promise<ScratchStats[]> {
    const ask = ([admin, executor]: [ExecutorAdmin, string]): Promise<ScratchStats[]> =>
      admin.scratchStats().then(
        (stats) => [{ ...stats, executor }],
        () => [],
      );
    return (await Promise.all([...this.executors].map(ask))).flat();
  }

  private async holdersOf(prefix: string): Promise<{ admin: WorkerAdmin; pool: PoolReport }[]> {
    const all = await this.survey();
    const key = findPool(
      all.map(({ pool }) => pool),
      prefix,
    );
    return all.filter(({ pool }) => pool.key === key);
  }

  private async survey(): Promise<{ admin: WorkerAdmin; pool: PoolReport }[]> {
    const ask = async ([{ workers: admin }, executor]: [ExecutorAdmin, string]): Promise<
      { admin: WorkerAdmin; pool: PoolReport }[]
    > => (await admin.listPools()).map((pool) => ({ admin, pool: { ...pool, executor } }));
    return (await Promise.all([...this.executors].map(ask))).flat();
  }
}
