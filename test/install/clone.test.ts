import { join } from "node:path";
import { execa } from "execa";
import { expect, it } from "vitest";
import { temporaryFolder } from "../support/fixtures.js";
import { freshClone, npm, runAnActionOn } from "./installing.js";

it("starts from a fresh clone with `npm start`, and from the package that the clone packs", async () => {
  const clone = await freshClone();
  expect(await runAnActionOn("npm", ["start", "--"], clone)).toBe("installed\n");

  const { stdout: tarball } = await npm(["pack", "--silent"], clone);
  const prefix = temporaryFolder();
  await npm(["install", "--global", "--prefix", prefix, join(clone, tarball)], prefix);
  expect(await runAnActionOn(join(prefix, "bin/hearth"), ["serve"], prefix)).toBe("installed\n");

  // A later AWS SDK would need a newer Node.js, so the package brings its own.
  expect((await execa("tar", ["-tf", join(clone, tarball)])).stdout).toContain(
    "node_modules/@aws-sdk/core/package.json",
  );
});
