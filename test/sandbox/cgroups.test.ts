import { expect, it } from "vitest";
import { findPlacement } from "../../src/sandbox/cgroups/hierarchy.js";

const V2 = "30 24 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n";
const V1_IN_CONTAINER =
  "41 32 0:35 /docker/abc /sys/fs/cgroup/cpu,cpuacct ro master:9 - cgroup cgroup rw,cpu,cpuacct\n";

it("finds its own cgroup under systemd's v2 hierarchy", () => {
  expect(findPlacement("memory", { cgroup: "0::/system.slice/hearth.service\n", mountinfo: V2 })).toEqual({
    version: 2,
    folder: "/sys/fs/cgroup/system.slice/hearth.service",
    mountPoint: "/sys/fs/cgroup",
  });
});

it("prefers v1 for a controller that has it, below the part that is mounted", () => {
  const files = { cgroup: "4:cpuset:/\n3:cpu,cpuacct:/docker/abc/inner\n0::/\n", mountinfo: V2 + V1_IN_CONTAINER };
  expect(findPlacement("cpu", files)).toMatchObject({ version: 1, folder: "/sys/fs/cgroup/cpu,cpuacct/inner" });
  expect(findPlacement("cpu", { ...files, mountinfo: V2 })).toBeUndefined();
});
