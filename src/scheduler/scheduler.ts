import { successOf } from "../reapi/action-result.js";
import { digestKey } from "../reapi/digest.js";
import { Code, HearthError, missingInputs } from "../reapi/errors.js";
import type { ActionId, ExecutorLink, Job, Origin } from "../reapi/job.js";
import type { Log } from "../reapi/log.js";
import type { ExecuteResponse } from "../reapi/messages.js";
import type { Platform } from "../reapi/platform.js";
import { statusOf } from "../reapi/status.js";
import type { ActionCache } from "../storage/action-cache.js";
import type { Holds } from "../storage/holds.js";
import { Admission, type AdmissionOptions } from "./admission.js";
import { Dispatcher, type Task } from "./dispatcher.js";
import { requirementsOf } from "./matching.js";
import { type Operation, type OperationState, Stage } from "./operation.js";
import { OperationTable } from "./operation-table.js";

export interface SchedulerOptions extends AdmissionOptions {
  readonly actionCache: ActionCache;
  readonly holds: Holds;
  readonly abandonAfterMs: number;
  readonly maxOperations: number;
  readonly ignoredProperties: readonly string[];
  readonly log: Log;
  /** What to add to the priority that the client asked for. */
  priorityOf(job: Job): number;
}

export interface ExecutionRequest extends ActionId {
  readonly skipCacheLookup: boolean;
  readonly priority: number;
  readonly origin: Origin;
}

/** A task with the operations that wait for it. */
interface Execution {
  readonly task: Task;
  readonly operations: Set<Operation>;
  stage: Stage;
}

/** Answers requests from the action cache or by running them, and runs identical ones only once. */
export class Scheduler {
  readonly operations: OperationTable;
  private readonly admission: Admission;
  private readonly dispatcher = new Dispatcher();
  private readonly joinable = new Map<string, Execution>();
  private readonly publications = new Set<Promise<void>>();
  private shutdown: HearthError | undefined;

  constructor(private readonly options: SchedulerOptions) {
    this.operations = new OperationTable(options.abandonAfterMs);
    this.admission = new Admission(options);
  }

  addExecutor(executor: ExecutorLink): void {
    this.dispatcher.addExecutor(executor);
  }

  async *execute(request: ExecutionRequest, signal: AbortSignal): AsyncIterable<OperationState> {
    yield* (await this.openOperation(request, signal)).watch(signal);
  }

  async close(): Promise<void> {
    this.shutdown = new HearthError(Code.UNAVAILABLE, "Hearth is shutting down. Retry.");
    await this.dispatcher.cancelAll(this.shutdown);
    await Promise.all(this.publications);
  }

  private async openOperation(request: ExecutionRequest, signal: AbortSignal): Promise<Operation> {
    const { actionCache, ignoredProperties, maxOperations, priorityOf } = this.options;
    const job = await this.admission.load(request, request.origin);
    const cached = request.skipCacheLookup || job.doNotCache ? undefined : await actionCache.get(job);
    if (cached && !cached.exitCode) return this.finished(job, { result: cached, cachedResult: true, status: {} });

    const requirements = requirementsOf(job.platform, ignoredProperties);
    this.dispatcher.checkMatch(requirements);
    const priority = request.priority + priorityOf(job);
    const missing = await this.admission.checkInputs(job);
    // In a response, because a long list of blobs does not fit in the trailers of a gRPC error.
    if (missing.length > 0) return this.finished(job, { status: statusOf(missingInputs(missing)) });

    signal.throwIfAborted();
    if (this.shutdown) throw this.shutdown;
    if (this.operations.liveCount >= maxOperations) {
      throw new HearthError(Code.RESOURCE_EXHAUSTED, `${maxOperations} actions are waiting already. Retry later.`);
    }
    const running = job.doNotCache ? undefined : this.joinable.get(mergeKey(job));
    const execution = running ?? this.createExecution(job, requirements, priority);
    const operation = this.join(execution);
    if (running) this.dispatcher.hasten(execution.task, priority);
    else this.dispatcher.submit(execution.task);
    return operation;
  }

  private finished(job: Job, response: ExecuteResponse): Operation {
    const operation = this.operations.open(job);
    operation.complete(response);
    return operation;
  }

  private createExecution(job: Job, requirements: Platform, priority: number): Execution {
    const release = this.options.holds.hold([{ kind: "directory", digest: job.inputRoot }]);
    const onStart = (): void => {
      execution.stage = Stage.EXECUTING;
      for (const operation of execution.operations) operation.advance(execution.stage);
    };
    const onEnd = (response: ExecuteResponse): void => {
      release();
      const publication = this.publish(execution, response).finally(() => this.publications.delete(publication));
      this.publications.add(publication);
    };
    const execution: Execution = {
      task: { job, requirements, priority, onStart, onEnd },
      operations: new Set(),
      stage: Stage.QUEUED,
    };
    if (!job.doNotCache) this.joinable.set(mergeKey(job), execution);
    return execution;
  }

  private join(execution: Execution): Operation {
    const operation = this.operations.open(execution.task.job, (ended) => {
      execution.operations.delete(ended);
      if (execution.operations.size > 0 || execution.stage === Stage.COMPLETED) return;
      this.closeToJoiners(execution);
      this.dispatcher.cancel(execution.task, new HearthError(Code.CANCELLED, "every client has left"));
    });
    operation.advance(execution.stage);
    execution.operations.add(operation);
    return operation;
  }

  private async publish(execution: Execution, response: ExecuteResponse): Promise<void> {
    const { actionCache, log } = this.options;
    const { job } = execution.task;
    // Before the result is visible, so that a request that skips the cache never gets one older than itself.
    this.closeToJoiners(execution);
    execution.stage = Stage.COMPLETED;
    const result = job.doNotCache ? undefined : successOf(response);
    if (result)
      await actionCache.put(job, result).catch((error: unknown) => log.warn({ err: error }, "cannot cache a result"));
    if (response.status?.code === Code.INTERNAL)
      log.warn({ action: job.actionDigest.hash }, response.status.message ?? "");
    for (const operation of execution.operations) operation.complete(response);
  }

  private closeToJoiners(execution: Execution): void {
    const key = mergeKey(execution.task.job);
    if (this.joinable.get(key) === execution) this.joinable.delete(key);
  }
}

function mergeKey(action: ActionId): string {
  return `${digestKey(action.actionDigest)} ${action.instanceName}`;
}
