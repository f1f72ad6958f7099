// Brings a checkout up to date: dependencies, generated message code, then dist/.
// It imports only Node.js itself, because on a fresh clone nothing else is installed.
import { spawnSync } from "node:child_process";
import { createHash } from "node:crypto";
import { chmodSync, existsSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));

// By its full path, because the TypeScript example's older compiler claims the name `tsc` too.
const TSC = "node_modules/typescript/bin/tsc";

/** @type {(folder: string) => string[]} */
const filesUnder = (folder) =>
  readdirSync(folder, { recursive: true, encoding: "utf8" })
    .map((name) => `${folder}/${name}`)
    .filter((path) => statSync(path).isFile())
    .sort();

/** @type {(command: string, args: string[]) => void} */
const run = (command, args) => {
  // Progress goes to stderr: `npm pack` prints its result on stdout.
  const { status, error } = spawnSync(command, args, { stdio: ["ignore", 2, 2] });
  if (status === 0) return;
  console.error(`${command} failed${error ? `: ${error.message}` : ""}`);
  process.exit(1);
};

/**
 * Runs `make` unless the inputs have the contents they had when it last succeeded.
 * @type {(stamp: string, inputs: string[], make: () => void) => void}
 */
const step = (stamp, inputs, make) => {
  const hash = createHash("sha256");
  for (const path of inputs) hash.update(`${path}\0`).update(readFileSync(path));
  const fingerprint = hash.digest("hex");
  if (existsSync(stamp) && readFileSync(stamp, "utf8") === fingerprint) return;
  make();
  writeFileSync(stamp, fingerprint);
};

step("node_modules/.hearth-stamp", ["package-lock.json"], () => {
  const npmHasJustInstalled = ["install", "ci"].includes(process.env.npm_command ?? "");
  if (npmHasJustInstalled && existsSync(TSC)) return;
  // The flags undo what an outer `npm install --global` or NODE_ENV=production would pass down.
  run("npm", ["ci", "--include=dev", "--ignore-scripts", "--global=false", "--dry-run=false", "--prefix=."]);
});

const protos = filesUnder("protos");
step("generated/.stamp", [...protos, "package-lock.json", "scripts/build.js"], () => {
  mkdirSync("generated", { recursive: true });
  const omitted = ["create", "verify", "convert", "service", "delimited"].map((part) => `--no-${part}`);
  const output = ["--target=static-module", "--wrap=esm", "--force-number", "--dts", "--out=generated/protos.js"];
  run("node_modules/.bin/pbjs", [...output, ...omitted, "--path=protos", ...protos]);
});

step("dist/.stamp", [...filesUnder("src"), "generated/.stamp", "tsconfig.json"], () => {
  rmSync("dist", { recursive: true, force: true });
  run(TSC, []);
  for (const program of ["bin.cjs", "main.js"]) chmodSync(`dist/cli/${program}`, 0o755);
});
