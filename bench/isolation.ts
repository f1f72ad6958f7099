import { randomUUID } from "node:crypto";
import { Hearth } from "../test/support/hearth.js";
import { JavaBuilds, startWithoutSnapshots } from "./java-builds.js";
import { figure, median, millisOf, pairedRatio, ratio, takeTurns, using } from "./report.js";
import { executeWell, untilIndexed } from "./workloads.js";

const SETUPS = {
  "no sandbox, naive": { sandbox: "none", buildDir: "naive" },
  "sandbox, naive": { sandbox: "namespaces", buildDir: "naive" },
  "sandbox, virtual": { sandbox: "namespaces", buildDir: "virtual" },
};

const ROUNDS = 5;

/** What the sandbox and the virtual directory cost a hot Java build. */
export function isolation(): Promise<void> {
  return using(JavaBuilds.open(), async (builds) => {
    const servers = await Promise.all(Object.values(SETUPS).map((setup) => startWithoutSnapshots(setup)));
    try {
      for (const hearth of servers) await builds.heat(hearth);
      const times = await takeTurns(ROUNDS, servers, (hearth) => builds.remote(hearth));
      for (const [index, name] of Object.keys(SETUPS).entries())
        figure(`hot build: ${name}`, median(times[index] ?? []), "s");
      const [plain = [], sandboxed = [], virtual = []] = times;
      ratio("sandboxed / unsandboxed", pairedRatio(sandboxed, plain), { atMost: 1.1 });
      ratio("virtual / naive", pairedRatio(virtual, sandboxed), { atMost: 1.25 });
    } finally {
      await Promise.all(servers.map((hearth) => hearth.dispose()));
    }
  });
}

/** An action that reads 10 of 50,000 inputs which the executor has never staged. */
export async function sparseReads(): Promise<void> {
  const servers = await Promise.all(["naive", "virtual"].map((buildDir) => Hearth.start({ config: { buildDir } })));
  try {
    const [naive = [], virtual = []] = await takeTurns(3, servers, timeSparseRead);
    figure("naive", median(naive), "ms");
    figure("virtual", median(virtual), "ms");
    ratio("naive / virtual", pairedRatio(naive, virtual), { atLeast: 20 });
  } finally {
    await Promise.all(servers.map((hearth) => hearth.dispose()));
  }
}

async function timeSparseRead({ client }: Hearth): Promise<number> {
  const pathOf = (index: number): string => `d${index % 20}/e${index % 500}/f${index}`;
  const round = randomUUID();
  const files = Object.fromEntries(
    Array.from({ length: 50_000 }, (_, index) => [pathOf(index), `${round} ${index}\n`.repeat(20)]),
  );
  const actionDigest = await client.prepare({
    args: ["cat", ...Array.from({ length: 10 }, (_, index) => pathOf(index * 4999))],
    files,
  });
  await untilIndexed(client);
  return millisOf(() => executeWell(client, actionDigest));
}
