import { recordLargeBuild } from "../test/simulation/large-build.js";
import { Hearth, makeTemporaryFolder, removeFolder } from "../test/support/hearth.js";
import { cpuSecondsOf } from "../test/support/processes.js";
import { JavaBuilds } from "./java-builds.js";
import { figure, median, millisOf, ratio, repeat, using } from "./report.js";

const ROUNDS = 5;

/** What the history costs a hot Java build, and how fast the page of a large build is. */
export async function recording(): Promise<void> {
  await using(JavaBuilds.open(), (builds) =>
    using(Hearth.start(), (on) =>
      using(Hearth.start({ config: { history: { enabled: false } } }), (off) => compare(builds, on, off)),
    ),
  );
  const home = makeTemporaryFolder();
  try {
    await recordLargeBuild(await using(Hearth.start({ home }), async ({ dataDir }) => dataDir), "large", 50_000);
    await using(Hearth.start({ home }), async ({ httpUrl }) => {
      const load = (): Promise<number> => millisOf(async () => (await fetch(`${httpUrl}/invocation/large`)).text());
      figure("the page of a build with 50,000 actions", median(await repeat(3, load)), "ms");
    });
  } finally {
    await removeFolder(home);
  }
}

/** Times vary by more than the difference, so the server's own CPU time stands beside them. */
async function compare(builds: JavaBuilds, on: Hearth, off: Hearth): Promise<void> {
  for (const hearth of [on, off]) await builds.heat(hearth);
  const measure = async (hearth: Hearth): Promise<{ seconds: number; cpu: number }> => {
    const before = cpuSecondsOf(hearth.process.pid);
    return { seconds: await builds.remote(hearth), cpu: cpuSecondsOf(hearth.process.pid) - before };
  };
  const rounds = await repeat(ROUNDS, async () => ({ on: await measure(on), off: await measure(off) }));
  const of = (side: "on" | "off", value: "seconds" | "cpu"): number =>
    median(rounds.map((round) => round[side][value]));
  figure("with build events and history", of("on", "seconds"), "s");
  figure("without", of("off", "seconds"), "s");
  ratio("with / without", of("on", "seconds") / of("off", "seconds"), { atMost: 1.03 });
  figure(
    "the server's added CPU time, as a share of the build",
    (100 * (of("on", "cpu") - of("off", "cpu"))) / of("off", "seconds"),
    "%",
  );
}
