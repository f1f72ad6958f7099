import { succeededWithoutOutputs, successOf } from "../reapi/action-result.js";
import type { Observed } from "../reapi/job.js";
import type { Log } from "../reapi/log.js";
import type { ExecuteResponse } from "../reapi/messages.js";
import { asksForTwoPhaseCaching } from "../reapi/platform.js";
import type { TwoPhaseCache } from "../storage/observed/two-phase-cache.js";
import type { ActionRunner } from "./action-runner.js";
import type { OneShotRunner } from "./one-shot-runner.js";
import type { Prefetcher } from "./prefetcher.js";

export interface ObservationParts {
  readonly twoPhase: TwoPhaseCache;
  readonly prefetcher: Prefetcher | undefined;
  readonly log: Log;
}

/** Uses what a one-shot action touched. A warm worker remembers files that it no longer touches, so it never comes here. */
export function withObservation(oneShot: OneShotRunner, { twoPhase, prefetcher, log }: ObservationParts): ActionRunner {
  return {
    async run(job, signal): Promise<ExecuteResponse> {
      const isExact = asksForTwoPhaseCaching(job.platform) && !job.doNotCache;
      if (!isExact && !prefetcher) return oneShot.run(job, signal);
      let observed: Observed | undefined;
      const prefetch = prefetcher?.begin(job);
      const onObserved = (paths: Observed): void => {
        observed = paths;
      };
      const response = await oneShot.run(job, signal, { isExact, onObserved }).finally(() => prefetch?.end(observed));
      const result = successOf(response);
      if (isExact && observed && result && !succeededWithoutOutputs(response, job.command))
        await twoPhase
          .put(job, observed, result)
          .catch((error: unknown) => log.warn({ err: error }, "cannot record what an action observed"));
      return response;
    },
  };
}
