import { MiB } from "../src/base/units.js";
import { Hearth } from "../test/support/hearth.js";
import { descendantsOf, memoryOf } from "../test/support/processes.js";
import { JavaBuilds } from "./java-builds.js";
import { figure, median, ratio, repeat, using } from "./report.js";

/** One JavaBuilder for all slots against one for each. */
export function multiplex(): Promise<void> {
  return using(JavaBuilds.open(), async (builds) => {
    const [single, shared] = [await measure(builds, false), await measure(builds, true)];
    ratio("multiplex / one request a process: first build", shared.first / single.first);
    ratio("multiplex / one request a process: hot build", shared.hot / single.hot);
    ratio("multiplex / one request a process: peak memory", shared.peak / single.peak);
  });
}

function measure(builds: JavaBuilds, multiplexed: boolean): Promise<{ first: number; hot: number; peak: number }> {
  const config = { workers: { profiles: [{ mnemonic: "Javac", multiplex: multiplexed }] } };
  return using(Hearth.start({ config }), async (hearth) => {
    const [first = 0] = await builds.heat(hearth);
    const hot = median(await repeat(3, () => builds.remote(hearth)));
    const peak = descendantsOf(hearth.process.pid, "java").reduce((sum, pid) => sum + memoryOf(pid, "VmHWM"), 0);
    const name = multiplexed ? "multiplex" : "one request a process";
    figure(`${name}: first build`, first, "s");
    figure(`${name}: hot build`, hot, "s");
    figure(`${name}: peak memory of the JVMs`, peak / MiB, "MiB");
    return { first, hot, peak };
  });
}
