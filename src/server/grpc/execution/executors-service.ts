import { messageOf } from "../../../base/errors.js";
import type { Log } from "../../../base/log.js";
import { actionOfSample } from "../../../jobs/action-sample.js";
import { KEEP_ALIVE_MS } from "../../../jobs/executor-link.js";
import { matchesInstance } from "../../../reapi/resource-name.js";
import { hearthV1 } from "../../../reapi/wire/messages.js";
import { Methods } from "../../../reapi/wire/methods.js";
import { unlessSilent } from "../../../rpc/streams.js";
import { RemoteExecutor } from "../../../scheduler/executors/remote-executor.js";
import type { Membership, Scheduler } from "../../../scheduler/scheduler.js";
import type { ActionCache } from "../../../storage/action-cache/action-cache.js";
import type { ExecutorAdmin, FarmAdmin } from "../../../workers/admin/farm-admin.js";
import type { Router } from "../router.js";

const { Kind } = hearthV1.ToExecutor.AdminCall;

export interface ExecutorsParts {
  readonly scheduler: Scheduler;
  readonly admin: FarmAdmin;
  readonly actionCache: ActionCache;
  readonly log: Log;
}

export function serveExecutors(router: Router, parts: ExecutorsParts): void {
  const { scheduler, admin, log } = parts;
  router.duplex(Methods.join, async function* (stream, { caller }) {
    const messages = unlessSilent(stream)[Symbol.asyncIterator]();
    const first: hearthV1.FromExecutor | undefined = (await messages.next()).value;
    const executor = new RemoteExecutor(first?.hello, caller.instancesWith("executor"));
    if (first) executor.receive(first);
    const membership = scheduler.join(executor);
    const forgetAdmin = admin.add(executor.name, adminOf(executor));
    const keepAlive = setInterval(() => executor.outbox.send({}), KEEP_ALIVE_MS);
    log.info({ executor: executor.name, slots: executor.slots }, "an executor has joined");

    void listen({ [Symbol.asyncIterator]: () => messages }, { executor, membership, ...parts })
      .then(() => "it has drained", messageOf)
      .then((why) => {
        log.info({ executor: executor.name, why }, "an executor has left");
        executor.outbox.end();
      });
    try {
      yield* executor.outbox;
    } finally {
      clearInterval(keepAlive);
      forgetAdmin();
      void membership.leave();
      executor.close();
    }
  });
}

async function listen(
  messages: AsyncIterable<hearthV1.FromExecutor>,
  { executor, membership, actionCache, log }: ExecutorsParts & { executor: RemoteExecutor; membership: Membership },
): Promise<void> {
  for await (const message of messages) {
    executor.receive(message);
    if (message.draining) void membership.setDraining(true).then(() => executor.outbox.send({ drained: true }));
    const suspect = message.withdraw && actionOfSample(message.withdraw);
    if (suspect && matchesInstance(executor.instances, suspect.instanceName)) {
      await actionCache
        .remove(suspect)
        .catch((error: unknown) => log.error({ err: error }, "cannot withdraw a suspect result"));
    }
  }
}

function adminOf(executor: RemoteExecutor): ExecutorAdmin {
  return {
    workers: {
      listPools: async () => (await executor.askAdmin(Kind.LIST_POOLS)).pools ?? [],
      readLogs: async (key) => (await executor.askAdmin(Kind.READ_LOGS, key)).logs ?? [],
      stopPool: async (key) => void (await executor.askAdmin(Kind.STOP_POOL, key)),
    },
    scratchStats: async () => (await executor.askAdmin(Kind.SCRATCH_STATS)).scratch ?? {},
  };
}
