import { expect, it } from "vitest";
import { HEARTH } from "../support/hearth.js";
import { onCgroupV2Kernel } from "../support/other-kernel.js";

const CASES = {
  processes: { limit: 20, command: "for i in $(seq 40); do sleep 9 & done" },
  cpus: { limit: 0.5, command: "cat /sys/fs/cgroup/cpu.max" },
  memory: { limit: "64MiB", command: "head -c 200m /dev/zero | tail" },
};

it("holds each limit by itself on a kernel with only cgroup v2", async () => {
  const steps = Object.entries(CASES).map(
    ([name, { limit, command }], index) => `
      mkdir -p /sys/fs/cgroup/${name} /run/${name}/work; cd /run/${name}/work
      echo '${JSON.stringify({ limits: { [name]: limit }, sandbox: "namespaces", slots: 1, history: { enabled: false } })}' > ../config.json
      (echo 0 > /sys/fs/cgroup/${name}/cgroup.procs
       exec node ${HEARTH} serve --config ../config.json --data-dir ../data --listen 900${index} --http 0 > ../log 2>&1) &
      until grep -qs 'ready on' ../log || ! kill -0 $! 2>/dev/null; do sleep 0.2; done; cat ../log
      for command in 'echo ${name} works' '${command}'; do node ${HEARTH} run --server 127.0.0.1:900${index} -- sh -c "$command"; done
      kill -INT $!; wait`,
  );
  expect(await onCgroupV2Kernel(steps.join("\n"))).toMatch(
    /processes works.*limits\.processes.*cpus works\n50000 100000.*memory works.*limits\.memory/s,
  );
});
