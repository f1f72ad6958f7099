import { strictEqual } from "node:assert/strict";
import { mapSettling } from "../src/base/async/map-settling.js";
import type { ActionSpec } from "../test/support/client.js";
import { Hearth } from "../test/support/hearth.js";
import { descriptorsOf, memoryOf } from "../test/support/processes.js";
import { PROTO, Tool } from "../test/support/workers.js";
import { figure, median, ratio, repeat, using } from "./report.js";

const STRETCHES = 10;
const ACTIONS_PER_STRETCH = 10_000;
const ACTIONS_PER_BUILD = 1000;

/** The server's memory over 100,000 distinct actions: nine in ten warm, the others one-shot, and a few that fail. */
export function endurance(): Promise<void> {
  return using(Hearth.start(), async ({ client, process: { pid } }) => {
    const tool = new Tool({ platform: PROTO });
    const run = async (index: number): Promise<number> => {
      const spec = {
        files: { in: `${index}` },
        outputs: ["out"],
        invocationId: `${Math.floor(index / ACTIONS_PER_BUILD)}`,
      };
      const exitCode = Number(index % 100 === 0);
      const action: ActionSpec =
        index % 10 === 0
          ? { args: ["sh", "-c", `cp in out; exit ${exitCode}`], ...spec }
          : tool.action('write("out", read("in"))', spec);
      const { code, exitCode: actual, files } = await client.run(action);
      strictEqual(`${code} ${actual} ${files.out}`, `0 ${exitCode} ${index}`);
      // The rest of the resident size is the pages of the two indexes, which the kernel takes back at will.
      return memoryOf(pid, "RssAnon");
    };
    const memory = await repeat(STRETCHES, async (stretch) => {
      const indexes = Array.from({ length: ACTIONS_PER_STRETCH }, (_, index) => stretch * ACTIONS_PER_STRETCH + index);
      const bytes = median(await mapSettling(indexes, run, 8));
      figure(
        `up to ${(stretch + 1) * ACTIONS_PER_STRETCH} actions`,
        bytes / 1e6,
        `MB, ${descriptorsOf(pid).length} descriptors`,
      );
      return bytes;
    });
    ratio("memory in the last 30,000 / from 30,000 to 60,000", median(memory.slice(-3)) / median(memory.slice(3, 6)), {
      atMost: 1.1,
    });
  });
}
