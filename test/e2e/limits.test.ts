import { readdirSync } from "node:fs";
import { describe, expect, it } from "vitest";
import { Code } from "../../src/reapi/errors.js";
import { hearthV1 } from "../../src/reapi/messages.js";
import { millisOf } from "../../src/reapi/time.js";
import { findPlacement, readProcFiles } from "../../src/sandbox/cgroups/hierarchy.js";
import { auxiliary } from "../support/client.js";
import { sharedHearth, startHearth, temporaryFolder } from "../support/fixtures.js";
import { asUnprivilegedUser } from "../support/unprivileged.js";
import { PROTO, Tool } from "../support/workers.js";

const hog = (megabytes) => `python3 -c 'ballast = b"x" * ${megabytes}_000_000'`;

describe.each(["namespaces", "none"])("with sandbox %s", (sandbox) => {
  const hearth = sharedHearth({ config: { sandbox, limits: { memory: "200MiB", processes: 30, cpus: 0.5 } } });

  it("leaves an action within the limits alone", async () => {
    expect(await hearth.client.sh(`${hog(100)} && echo fine`)).toMatchObject({ code: Code.OK, stdout: "fine\n" });
  });

  it.each([
    ["memory", hog(400)],
    ["memory", `${hog(400)}; echo carried on`],
    ["processes", "for i in $(seq 50); do sleep 5 & done; wait"],
  ])("says that limits.%s ended an action, and caches nothing", async (limit, script) => {
    const ran = await hearth.client.sh(script);
    expect(ran).toMatchObject({ code: Code.RESOURCE_EXHAUSTED, error: new RegExp(`limits\\.${limit}`) });
    expect(await hearth.client.isCached(ran.actionDigest)).toBe(false);
  });

  it("gives an action no more than its share of a CPU", async () => {
    const { result } = await hearth.client.sh("timeout 2 sh -c 'while :; do :; done'");
    const cpuMs = millisOf(auxiliary(result, hearthV1.ResourceUsage).cpuTime);
    expect(cpuMs / millisOf(result.executionMetadata.virtualExecutionDuration)).toBeLessThan(0.6);
  });

  it("says that the memory limit ended a worker", async () => {
    const ran = await hearth.client.run(new Tool({ platform: PROTO }).action("Buffer.alloc(400e6, 1)"));
    expect(ran.error).toMatch(/was killed by limits\.memory/);
  });
});

it("removes its cgroups, also those that a crash left", async () => {
  const { folder } = findPlacement("pids", readProcFiles());
  const [home, config, before] = [temporaryFolder(), { limits: { processes: 30 } }, readdirSync(folder)];
  const crashed = await startHearth({ home, config });
  await crashed.client.run(new Tool().action(""));
  const ours = () => readdirSync(folder).filter((name) => !before.includes(name));
  await crashed.stop("SIGKILL");
  expect(ours()).not.toEqual([]);
  await (await startHearth({ home, config })).stop();
  expect(ours()).toEqual([]);
});

describe("as a user who may not make cgroups", () => {
  const options = asUnprivilegedUser();
  it("refuses to start with a limit that it cannot keep", async () => {
    await expect(startHearth({ ...options, config: { limits: { memory: "1GiB" } } })).rejects.toThrow(
      /limits\.memory needs a cgroup.*Delegate=yes/,
    );
  });
});
