#!/usr/bin/env node
// A JSON worker around the TypeScript compiler. A request is: the output folder, then the sources.
const fs = require("node:fs");
const path = require("node:path");
const readline = require("node:readline");
// From the working directory and not from this file, whose real place a local sandbox hides behind a symlink.
const LIBRARY = path.resolve("node_modules/typescript/lib");
const ts = require(path.join(LIBRARY, "typescript.js"));

const MAX_PARSED_FILES = 2000;

/**
 * Parsed files, least recently used first. The key holds the digest that the request gave for
 * the file, so a changed file can never be taken for its old self.
 * @type {Map<string, import("typescript").SourceFile | undefined>}
 */
const parsed = new Map();

/** @type {(options: import("typescript").CompilerOptions, digests: Map<string, string>) => import("typescript").CompilerHost} */
function cachingHost(options, digests) {
  const plain = ts.createCompilerHost(options);
  return {
    ...plain,
    getDefaultLibLocation: () => LIBRARY,
    getDefaultLibFileName: () => path.join(LIBRARY, ts.getDefaultLibFileName(options)),
    getSourceFile(name, version) {
      const digest = digests.get(path.resolve(name));
      if (!digest) return plain.getSourceFile(name, version);
      const key = `${digest} ${name}`;
      const file = parsed.get(key) ?? plain.getSourceFile(name, version);
      parsed.delete(key);
      parsed.set(key, file);
      if (parsed.size > MAX_PARSED_FILES) parsed.delete(parsed.keys().next().value);
      return file;
    },
  };
}

/** @type {(args: string[], inputs: { path: string, digest: string }[]) => { exitCode: number, output: string }} */
function compile([outDir, ...sources], inputs) {
  const options = {
    strict: true,
    declaration: true,
    skipLibCheck: true,
    target: ts.ScriptTarget.ES2022,
    module: ts.ModuleKind.CommonJS,
    types: [],
    outDir,
    rootDir: ".",
    // The declarations of dependencies lie in the output folder.
    rootDirs: [path.resolve("."), path.resolve(outDir)],
  };
  const host = cachingHost(options, new Map(inputs.map((input) => [path.resolve(input.path), input.digest])));
  const program = ts.createProgram(sources, options, host);
  const diagnostics = [...ts.getPreEmitDiagnostics(program), ...program.emit().diagnostics];
  return { exitCode: diagnostics.length > 0 ? 1 : 0, output: ts.formatDiagnostics(diagnostics, host) };
}

if (process.argv.includes("--persistent_worker")) {
  readline.createInterface({ input: process.stdin }).on("line", (line) => {
    const request = JSON.parse(line);
    console.log(JSON.stringify(compile(request.arguments, request.inputs ?? [])));
  });
} else {
  const { exitCode, output } = compile(fs.readFileSync(process.argv[2].slice(1), "utf8").trimEnd().split("\n"), []);
  process.stderr.write(output);
  process.exitCode = exitCode;
}
