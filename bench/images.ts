import { ok } from "node:assert/strict";
import { Hearth } from "../test/support/hearth.js";
import { busyboxLayer, Registry } from "../test/support/registry.js";
import { figure, median, millisOf, pairedRatio, ratio, repeat, takeTurns, using } from "./report.js";

/** What an image that is already there adds to an action. */
export function images(): Promise<void> {
  return using(Registry.start(), (registry) =>
    using(Hearth.start({ config: { containers: { registries: [registry.host] } } }), async ({ client }) => {
      const { pinned } = await registry.push("busybox", { layers: [busyboxLayer()] });
      const block = async (platform: Record<string, string>): Promise<number> => {
        const noOp = async (): Promise<void> => {
          const { code, exitCode } = await client.run({ args: ["true"], platform, request: { skipCacheLookup: true } });
          ok(code === 0 && exitCode === 0);
        };
        return median(await repeat(40, () => millisOf(noOp)));
      };
      const platforms: Record<string, string>[] = [{ "container-image": pinned }, {}];
      const [inside = [], outside = []] = await takeTurns(7, platforms, block);
      figure("a no-op action in an image", median(inside), "ms");
      figure("a no-op action without one", median(outside), "ms");
      ratio("in an image / without", pairedRatio(inside, outside), { atMost: 1.2 });
    }),
  );
}
