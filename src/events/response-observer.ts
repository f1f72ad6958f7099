import { successOf } from "../reapi/action-result.js";
import { formatDigestName } from "../reapi/digest.js";
import type { ExecuteResponse } from "../reapi/wire/messages.js";
import type { ServerMetrics } from "./export/server-metrics.js";
import { buildIdOf } from "./history/records.js";
import { actionPath } from "./links.js";
import type { Answer, Recorder } from "./recorder.js";

/** Sees every answer that a client gets about an action. */
export class ResponseObserver {
  /** `baseUrl` is where users reach the pages. */
  constructor(
    readonly recorder: Recorder,
    private readonly metrics: ServerMetrics,
    private readonly baseUrl: string,
  ) {}

  lookedUp(question: Omit<Answer, "response">, result: ExecuteResponse["result"]): void {
    this.metrics.lookedUp(Boolean(result));
    // A look-up outside any build comes from a tool or from another cache.
    if (result && question.origin.invocationId)
      this.recorder.answered({ ...question, response: { result, cachedResult: true } });
  }

  /** Gives the response to send, which for a failure links to its page. */
  executed(answer: Answer): ExecuteResponse {
    const { actionDigest, instanceName, origin, response } = answer;
    // A client that is asked for blobs uploads them and tries again, so that is not yet a result.
    if (response.status?.details?.length) return response;
    this.recorder.answered(answer);
    if (successOf(response)) return response;
    const page =
      this.baseUrl +
      actionPath(formatDigestName(actionDigest), instanceName, buildIdOf(origin.invocationId, instanceName));
    return { ...response, message: [response.message, `Action details: ${page}`].filter(Boolean).join("\n") };
  }
}
