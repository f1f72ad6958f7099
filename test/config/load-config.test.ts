import { writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, it, vi } from "vitest";
import { loadConfig } from "../../src/config/load-config.js";
import { temporaryFolder } from "../support/fixtures.js";

function fileWith(content, name = "hearth.yaml") {
  const file = join(temporaryFolder(), name);
  writeFileSync(file, content);
  return file;
}
const load = (content, name?) => loadConfig({ file: fileWith(content, name), flags: {} });
const YAML = "# café\nslots: 3\nmaxCacheSize: 1.5 GiB\nworkers:\n  idleTimeout: 2m\n";

it("has a default for everything", async () => {
  expect(await load("workers:\n")).toEqual({
    ...(await loadConfig({ flags: {} })),
    file: expect.any(String),
    loadAgain: expect.any(Function),
    pathFrom: expect.any(Function),
  });
  expect(await load("")).toMatchObject({ listen: { host: "127.0.0.1", port: 8980 }, maxCacheSize: 20 * 2 ** 30 });
});

it.each([
  ["YAML", YAML],
  ["JSON5", "{slots: 3, /* why */ maxCacheSize: '1536MiB', workers: {idleTimeout: '120s'},}", "hearth.json5"],
  ["a byte-order mark and CRLF", `\ufeff${YAML.replaceAll("\n", "\r\n")}`],
  ["UTF-16", Buffer.from(`\ufeff${YAML}`, "utf16le")],
  ["big-endian UTF-16", Buffer.from(`\ufeff${YAML}`, "utf16le").swap16()],
])("reads %s", async (_, content, name?) => {
  expect(await load(content, name)).toMatchObject({
    slots: 3,
    maxCacheSize: 1.5 * 2 ** 30,
    workers: { idleTimeout: 120_000 },
  });
});

it("takes a choice in any letter case", async () => {
  const content = `logLevel: INFO
services: [Cache]
workers: { profiles: [{ protocol: JSON }] }
sizeClasses: { strategy: PageRank }
stores: { a: { type: Memory, maxSize: 1GiB } }
auth: { anonymous: [{ roles: [READ] }] }`;
  expect(await loadConfig({ file: fileWith(content), flags: { sandbox: "None" } })).toMatchObject({
    logLevel: "info",
    sandbox: "none",
    services: ["cache"],
    workers: { profiles: [{ protocol: "json" }] },
    sizeClasses: { strategy: "pagerank" },
    stores: { a: { type: "memory" } },
    auth: { anonymous: [{ roles: ["read"] }] },
  });
});

it("lets flags win, and takes the file's paths from the file's folder", async () => {
  const file = fileWith("slots: 3\ndataDir: data");
  expect(await loadConfig({ file, flags: { slots: "5", listen: undefined } })).toMatchObject({
    slots: 5,
    dataDir: join(dirname(file), "data"),
  });
});

it.each([
  ["workers:\n  idle_timout: 1s", /workers has the unknown key "idle_timout"\. Did you mean "idleTimeout"\?/],
  ["workers:\n  idleTimeout: 30", /workers\.idleTimeout is 30, but must be a duration with a unit/],
  [
    "workers:\n  profiles:\n    - protocol: xml",
    /workers\.profiles\[0\]\.protocol is "xml", but must be one of proto, json/,
  ],
  ["\n\nstores:\n  a:\n    type: dsk", /hearth\.yaml:5: stores\.a\.type must be one of memory.* Did you mean "disk"/],
  ["store: locl", /store is "locl", but must name a store\. Did you mean "local"/],
  ["stores:\n  a: {type: tiered, fast: local, slow: a}", /stores\.a\.slow .* back to itself: a > a/],
  [`dataDir: \${HEARTH_TEST_UNSET}`, /dataDir needs the variable HEARTH_TEST_UNSET/],
  ["stores:\n  a: {type: grpc, url: x, apiKey: 12345}", /stores\.a\.apiKey must be text$/],
  ["slots: [", /hearth\.yaml.*line 1/s],
  ["slots: 1\nslots: 2", /unique/],
  ["just text", /must hold keys with values/],
  [Buffer.from("# caf\xe9\nslots: 1", "latin1"), /Save it as UTF-8/],
])("refuses %j, naming the place", async (content, message) => {
  await expect(load(content)).rejects.toThrow(message);
});

it("names the line in JSON5 too", async () => {
  await expect(
    load("{\n  // a comment, with: things\n  workers: {\n    prewarn: true,\n  },\n}", "c.json5"),
  ).rejects.toThrow(/c\.json5:4: workers/);
});

it("fills in variables as text, with defaults", async () => {
  vi.stubEnv("HEARTH_TEST_SET", "/a: [b");
  const config = await load(`dataDir: \${HEARTH_TEST_SET}/$\${kept}\nslots: \${HEARTH_TEST_UNSET:-7}`);
  expect(config).toMatchObject({ dataDir: `/a: [b/\${kept}`, slots: 7 });
});
