import { randomUUID } from "node:crypto";
import { Methods } from "../src/reapi/wire/methods.js";
import { Hearth } from "../test/support/hearth.js";
import { JavaBuilds } from "./java-builds.js";
import { figure, median, millisOf, ratio, repeat, using } from "./report.js";
import { executeWell } from "./workloads.js";

const SETUPS = {
  "no sandbox, naive": { sandbox: "none", buildDir: "naive" },
  "sandbox, naive": { sandbox: "namespaces", buildDir: "naive" },
  "sandbox, virtual": { sandbox: "namespaces", buildDir: "virtual" },
};

/** What the sandbox and the virtual directory cost a hot Java build. */
export function isolation(): Promise<void> {
  return using(JavaBuilds.open(), async (builds) => {
    const servers = await Promise.all(Object.values(SETUPS).map((config) => Hearth.start({ config })));
    try {
      for (const hearth of servers) await builds.heat(hearth);
      const rounds = await repeat(3, () => repeat(servers.length, (index) => builds.remote(servers[index] as Hearth)));
      const times = servers.map((_, index) => median(rounds.map((round) => round[index] ?? 0)));
      for (const [index, name] of Object.keys(SETUPS).entries()) figure(`hot build: ${name}`, times[index] ?? 0, "s");
      const [plain = 0, sandboxed = 0, virtual = 0] = times;
      ratio("sandboxed / unsandboxed", sandboxed / plain, { atMost: 1.1 });
      ratio("virtual / naive", virtual / sandboxed, { atMost: 1.25 });
    } finally {
      await Promise.all(servers.map((hearth) => hearth.dispose()));
    }
  });
}

/** An action that reads 10 of 50,000 inputs which the executor has never staged. */
export async function sparseReads(): Promise<void> {
  const [naive, virtual] = [await timeSparseRead("naive"), await timeSparseRead("virtual")];
  figure("naive", naive, "ms");
  figure("virtual", virtual, "ms");
  ratio("naive / virtual", naive / virtual, { atLeast: 20 });
}

function timeSparseRead(buildDir: string): Promise<number> {
  const pathOf = (index: number): string => `d${index % 20}/e${index % 500}/f${index}`;
  return using(Hearth.start({ config: { buildDir } }), async ({ client }) => {
    const times = await repeat(3, async () => {
      const round = randomUUID();
      const files = Object.fromEntries(
        Array.from({ length: 50_000 }, (_, index) => [pathOf(index), `${round} ${index}\n`.repeat(20)]),
      );
      const actionDigest = await client.prepare({
        args: ["cat", ...Array.from({ length: 10 }, (_, index) => pathOf(index * 4999))],
        files,
      });
      // This waits until the store has indexed the upload, which is not what is measured here.
      await client.unary(Methods.getCacheStats, {});
      return millisOf(() => executeWell(client, actionDigest));
    });
    return median(times);
  });
}
