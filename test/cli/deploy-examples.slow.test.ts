import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import { Deployment } from "kubernetes-models/apps/v1";
import { HorizontalPodAutoscaler } from "kubernetes-models/autoscaling/v2";
import { ConfigMap, Service } from "kubernetes-models/v1";
import { expect, it } from "vitest";
import { parse, parseAllDocuments } from "yaml";
import { startHearth, temporaryFolder } from "../support/fixtures.js";
import { HEARTH, REPOSITORY } from "../support/hearth.js";

const read = (path) => readFileSync(join(REPOSITORY, "examples/deploy", path), "utf8");
const manifests = ["server", "executor"].flatMap((name) =>
  parseAllDocuments(read(`kubernetes/${name}.yaml`)).map((it) => it.toJS()),
);
const ofKind = (kind) => manifests.filter((manifest) => manifest.kind === kind);

it("has manifests that Kubernetes' schemas accept", () => {
  const models = { ConfigMap, Deployment, Service, HorizontalPodAutoscaler };
  for (const manifest of manifests) expect(() => new models[manifest.kind](manifest).validate()).not.toThrow();
});

it("has configs that Hearth accepts", async () => {
  const secrets = { BUILD_KEY: "b".repeat(16), EXECUTOR_KEY: "e".repeat(16), S3_KEY_ID: "id", S3_SECRET: "secret" };
  const env = { ...secrets, REDIS_URL: "redis://127.0.0.1" };
  for (const text of [read("server.yaml"), ofKind("ConfigMap")[0].data["hearth.yaml"]]) {
    const file = join(temporaryFolder(), "hearth.yaml");
    writeFileSync(file, text);
    expect((await execa(process.execPath, [HEARTH, "config", "check", file], { env })).stdout).toMatch(/is valid/);
  }
});

it("uses only flags and metrics that exist", async () => {
  const commands = [
    ...Object.values(parse(read("compose.yaml")).services).map(({ command }) => command),
    ...ofKind("Deployment").map(({ spec }) => spec.template.spec.containers[0].args),
  ];
  for (const [command, ...args] of commands) {
    const { stdout } = await execa(process.execPath, [HEARTH, command, "--help"]);
    for (const flag of args.filter((arg) => arg.startsWith("--"))) expect(stdout).toContain(`${flag} `);
  }
  const hearth = await startHearth();
  for (const { external } of ofKind("HorizontalPodAutoscaler")[0].spec.metrics)
    expect(await hearth.metric(external.metric.name)).toBe(0);
});
