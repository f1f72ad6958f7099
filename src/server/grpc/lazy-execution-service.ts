import { formatDigest, toWire } from "../../reapi/digest.js";
import { Code, failedPrecondition, HearthError, invalidArgument, messageOf } from "../../reapi/errors.js";
import type { LazyClient } from "../../reapi/job.js";
import { Outbox } from "../../reapi/link.js";
import type { hearthV1 } from "../../reapi/messages.js";
import { Methods } from "../../reapi/methods.js";
import { Questions } from "../../reapi/questions.js";
import { statusOf } from "../../reapi/status.js";
import type { TwoPhaseCache } from "../../storage/observed/two-phase-cache.js";
import { actionIdOf } from "./action-cache-service.js";
import { type ExecutionParts, executionRequestOf } from "./execution-service.js";
import { originOf } from "./origin.js";
import type { Router } from "./router.js";

type ToClient = Outbox<hearthV1.ToLazyClient.$Properties>;

export function serveLazyExecution(router: Router, parts: ExecutionParts & { readonly twoPhase: TwoPhaseCache }): void {
  const { scheduler, witness, twoPhase } = parts;
  router.unary(Methods.listCandidates, async (request) => ({
    candidates: (await twoPhase.candidatesOf(actionIdOf(request))).map(toWire),
  }));

  router.duplex(Methods.executeLazily, async function* (stream, { headers, signal }) {
    const messages = stream[Symbol.asyncIterator]();
    const first: hearthV1.FromLazyClient | undefined = (await messages.next()).value;
    if (!first?.execute) throw invalidArgument("the first message must be an execute request");
    const [outbox, wants]: [ToClient, Questions] = [new Outbox(), new Questions()];
    const request = { ...executionRequestOf(first.execute, originOf(headers)), client: clientOf(outbox, wants) };

    const listen = async (): Promise<void> => {
      for await (const { supplied } of { [Symbol.asyncIterator]: () => messages }) if (supplied) wants.answer(supplied);
    };
    const execute = async (): Promise<void> => {
      let operation: string | undefined;
      try {
        for await (const { name, response } of scheduler.execute(request, signal)) {
          operation = response ? undefined : name;
          if (response) outbox.send({ response: witness.executed({ ...request, response }) });
        }
      } finally {
        // No other call can take this one's place, so there is no point in waiting for one.
        if (operation) await scheduler.operations.cancel(operation);
      }
    };
    const hangUp = (): void => wants.end(new HearthError(Code.CANCELLED, "it has left, or has stopped sending"));
    listen().then(hangUp, hangUp);
    void execute()
      .catch((error: unknown) => outbox.send({ response: { status: statusOf(error) } }))
      .finally(() => outbox.end());
    yield* outbox;
  });
}

function clientOf(outbox: ToClient, wants: Questions): LazyClient {
  return {
    supply: (digest) =>
      wants
        .ask((id) => outbox.send({ want: { id, digest: toWire(digest) } }))
        .catch((error: unknown) =>
          Promise.reject(
            failedPrecondition(`the client cannot supply blob ${formatDigest(digest)}: ${messageOf(error)}`),
          ),
        ),
    print: (console) => outbox.send({ console }),
  };
}
