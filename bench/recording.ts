import { recordLargeBuild } from "../test/simulation/large-build.js";
import { Hearth, makeTemporaryFolder, removeFolder } from "../test/support/hearth.js";
import { cpuSecondsOf } from "../test/support/processes.js";
import { JavaBuilds, startWithoutSnapshots } from "./java-builds.js";
import { figure, median, millisOf, pairedRatio, ratio, repeat, takeTurns, using } from "./report.js";

const ROUNDS = 5;

/** What the history costs a hot Java build, and how fast the page of a large build is. */
export async function recording(): Promise<void> {
  await using(JavaBuilds.open(), (builds) =>
    using(startWithoutSnapshots(), (on) =>
      using(startWithoutSnapshots({ history: { enabled: false } }), (off) => compare(builds, on, off)),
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
  const [recorded = [], plain = []] = await takeTurns(ROUNDS, [on, off], measure);
  const [withHistory = [], without = []] = [recorded, plain].map((turns) => turns.map(({ seconds }) => seconds));
  const [moreCpu = 0, lessCpu = 0] = [recorded, plain].map((turns) => median(turns.map(({ cpu }) => cpu)));
  figure("with build events and history", median(withHistory), "s");
  figure("without", median(without), "s");
  ratio("with / without", pairedRatio(withHistory, without), { atMost: 1.03 });
  figure("the server's added CPU time, as a share of the build", (100 * (moreCpu - lessCpu)) / median(without), "%");
}
