import { millisOf as millisOfTime } from "../src/base/time.js";
import { parseDigestName, toWire } from "../src/reapi/digest.js";
import type { Hearth } from "../test/support/hearth.js";
import { figure, median, millisOf, ratio, repeat } from "./report.js";
import { executeWell } from "./workloads.js";

interface History {
  readonly builds: readonly { readonly id: string }[];
  readonly actionPage: { readonly items: readonly { readonly digest: string; readonly startMs: number }[] };
}

/** Runs the last build's compiles again, one at a time. All of an Execute call but the compiler's own time is Hearth's. */
export async function reportOwnShare(hearth: Hearth): Promise<void> {
  const { builds } = (await hearth.api("invocations")) as History;
  const { actionPage } = (await hearth.api(`invocations/${builds[0]?.id}?kind=warm&limit=1000`)) as History;
  const compiles = actionPage.items.toSorted((left, right) => left.startMs - right.startMs);
  const runs = await repeat(compiles.length, async (index) => {
    const digest = toWire(parseDigestName(compiles[index]?.digest ?? ""));
    let compiler = 0;
    const whole = await millisOf(async () => {
      const { result } = await executeWell(hearth.client, digest, { request: { skipCacheLookup: true } });
      compiler = millisOfTime(result?.executionMetadata?.virtualExecutionDuration ?? {});
    });
    return { whole, own: whole - compiler };
  });
  const sum = (part: "whole" | "own"): number => runs.reduce((total, run) => total + run[part], 0);
  figure("a hot compile: mean", sum("whole") / runs.length, "ms");
  figure("a hot compile: Hearth's own time, median", median(runs.map(({ own }) => own)), "ms");
  ratio("Hearth's own share of the hot compiles", sum("own") / sum("whole"), { atMost: 0.05 });
}
