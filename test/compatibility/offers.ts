// Each function lists one kind of thing that a version of Hearth offers, as lines that can be compared.

import { readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import protobuf from "protobufjs";
import { expect } from "vitest";
import { Code } from "../../src/base/errors.js";
import { decode, re, wellKnown } from "../../src/reapi/wire/messages.js";
import { method } from "../../src/reapi/wire/methods.js";
import { collect } from "../support/client.js";
import { startHearth, UNSANDBOXED } from "../support/fixtures.js";
import { Tool } from "../support/workers.js";

const PAGES = [
  "",
  "invocation/one",
  "farm",
  "cache",
  "healthz",
  "metrics",
  "action/ACTION",
  "tree/TREE",
  "blob/BLOB",
  "cas/HASH",
];
const JSON_ROUTES = ["invocations", "invocations/one", "actions/ACTION", "trees/TREE", "farm", "cache"];
const JSON_COMMANDS = ["status", "workers", "cache stats", "cache verify", "action show ACTION"];

async function print({ main }, ...args) {
  return (await execa(process.execPath, [main, ...args])).stdout;
}

export async function commandsAndFlags(version, command = []) {
  const help = await print(version, ...command, "--help");
  const named = (pattern) => [...help.matchAll(pattern)].map(([, name]) => name);
  const subcommands = named(new RegExp(`^  ${["hearth", ...command].join(" ")} ([a-z][\\w-]*)`, "gm"));
  const below = await Promise.all(
    subcommands.filter((name) => name !== "list").map((name) => commandsAndFlags(version, [...command, name])),
  );
  return [
    ...[...subcommands, ...named(/^ +(--[\w-]+)/gm)].map((name) => [...command, name].join(" ")),
    ...below.flat(),
  ];
}

export async function configKeys(version) {
  const keysOf = (schema, path) => [
    path,
    ...[schema.enum ?? schema.const ?? []].flat().map((value) => `${path}=${value}`),
    ...Object.entries(schema.properties ?? {}).flatMap(([key, inner]) => keysOf(inner, `${path}.${key}`)),
    ...[schema.anyOf, schema.oneOf, schema.items, schema.additionalProperties]
      .flat()
      .flatMap((inner) => (inner ? keysOf(inner, path) : [])),
  ];
  return keysOf(JSON.parse(await print(version, "config", "schema")), "config");
}

function protosOf({ root }) {
  const folder = join(root, "protos");
  const protos = new protobuf.Root();
  protos.resolvePath = (_, target) => join(folder, target);
  protos.loadSync(readdirSync(folder, { recursive: true }).filter((name) => name.endsWith(".proto")));
  const flatten = (node) => [node, ...(node.nestedArray ?? []).flatMap(flatten)];
  return flatten(protos);
}

export function messagesAndMethods(version) {
  return protosOf(version).flatMap(({ fullName, fieldsArray = [], methodsArray = [], values = {} }) =>
    [
      ...fieldsArray.map(({ name, id, type, repeated }) => [name, id, type, repeated]),
      ...methodsArray.map((it) => [it.name, it.requestType, it.requestStream, it.responseType, it.responseStream]),
      ...Object.entries(values),
    ].map((parts) => `${fullName} ${parts.join(" ")}`),
  );
}

export function rulesAndExports({ root }) {
  const files = readdirSync(join(root, "rules"), { recursive: true }).filter((name) => /\.bzl$|BUILD$/.test(name));
  const inFile = (file) => {
    const text = readFileSync(join(root, "rules", file), "utf8");
    const functions = [...text.matchAll(/^ *def ([a-z]\w*)\((.*)\):/gm)].flatMap(([, name, parameters]) =>
      parameters
        .split(", ")
        .map((parameter, index) => `${name} ${parameter.startsWith("**") ? "" : index} ${parameter}`),
    );
    const constants = [...text.matchAll(/^([a-z]\w*) =/gm)].map(([, name]) => name);
    const attributes = [...text.matchAll(/"(\w+)": attrs?\./g)].map(([, name]) => name);
    const targets =
      file === "BUILD" ? [...text.matchAll(/"(linux_|arm64|x86_64|\w+\.bzl)"/g)].map(([, name]) => name) : [];
    return [...functions, ...constants, ...attributes, ...targets].map((name) => `${file} ${name}`);
  };
  const { bin, files: packed } = JSON.parse(readFileSync(join(root, "package.json"), "utf8"));
  // A user runs either the command, or the script that it stood for in some release.
  const scripts = readdirSync(join(root, "dist/cli")).filter(
    (name) => statSync(join(root, "dist/cli", name)).mode & 0o100 && name.includes("."),
  );
  return [...files.flatMap(inFile), ...Object.keys(bin), ...scripts, ...packed];
}

/** What a server answers once it has run an action on a worker. */
export async function servedOffers(version) {
  const server = await startHearth({ main: version.main, config: UNSANDBOXED });
  const ran = await server.client.run(new Tool().action('write("out", 1)', { outputs: ["out"], invocationId: "one" }));
  const blob = ran.result.outputFiles[0].digest;
  const action = decode(re.Action, await server.client.get(ran.actionDigest), "the action");
  const nameOf = ({ hash, sizeBytes }) => `${hash}/${sizeBytes}`;
  const values = {
    ACTION: nameOf(ran.actionDigest),
    TREE: nameOf(action.inputRootDigest),
    BLOB: nameOf(blob),
    HASH: blob.hash,
  };
  const fill = (text) => text.replace(/[A-Z]+/, (name) => values[name]);
  await expect.poll(async () => (await fetch(`${server.httpUrl}/invocation/one`)).status).toBe(200);

  const offers = [];
  for (const page of PAGES) offers.push(`/${page} ${(await fetch(`${server.httpUrl}/${fill(page)}`)).status}`);
  for (const route of JSON_ROUTES) offers.push(...fieldsOf(await server.api(fill(route)), `/api/${route}`));
  for (const command of JSON_COMMANDS)
    offers.push(...fieldsOf(JSON.parse(await server.command(...fill(command).split(" "), "--json")), command));
  const metrics = await (await fetch(`${server.httpUrl}/metrics`)).text();
  for (const [, name, labels = ""] of metrics.matchAll(/^(hearth_(?!nodejs)\w+)(?:\{(.*)\})? /gm))
    offers.push(name, ...[...labels.matchAll(/(\w+)="/g)].map(([, label]) => `${name} ${label}`));
  return [...offers, ...(await answeredMethods(version, server.client))];
}

function fieldsOf(value, path) {
  if (typeof value !== "object" || value === null) return [`${path} ${typeof value}`];
  return Object.entries(value).flatMap(([key, inner]) =>
    fieldsOf(inner, `${path}.${Array.isArray(value) ? "*" : key}`),
  );
}

async function answeredMethods(version, client) {
  const paths = protosOf(version).flatMap(({ fullName, methodsArray = [] }) =>
    methodsArray.map(({ name }) => `${fullName.slice(1)}/${name}`),
  );
  const answered = [];
  for (const path of paths) {
    const call = client.serverStream(method(path, wellKnown.Empty, wellKnown.Empty), {}, { timeoutMs: 5000 });
    const code = await collect(call).catch((error) => error.code);
    if (code !== Code.UNIMPLEMENTED) answered.push(path);
  }
  return answered;
}
