import { createHash } from "node:crypto";
import { SCRIPTED_WORKER } from "../support/workers.js";

export const STEPS = 24;
export const OUTPUTS = /^step\d+\.out$/;

/** Small outputs live in the cache's index, and large ones in files. */
const linesOf = (step: number): number => (step % 4 < 2 ? 3 : 10_000);
const depsOf = (step: number): number[] => [step - 3, step - 4].filter((dep) => dep >= 0);

const PROGRAM = [
  "const [, out, lines, ...inputs] = request.arguments;",
  "const hash = require('node:crypto').createHash('sha256');",
  "for (const input of inputs) hash.update(fs.readFileSync(input));",
  "await sleep(60);",
  "write(out, (hash.digest('hex') + String.fromCharCode(10)).repeat(lines));",
].join(" ");

/** Each step repeats the hash of its inputs, so one wrong byte anywhere shows in all that follows. Half run on a worker. */
export function chainWorkspace(workerTag: string): Record<string, string> {
  const targets = Array.from({ length: STEPS }, (_, step) => {
    const srcs = JSON.stringify(["seed.txt", ...depsOf(step).map((dep) => `:step${dep}`)]);
    return `step(name = "step${step}", srcs = ${srcs}, lines = ${linesOf(step)}, warm = ${step % 2})\n`;
  });
  return {
    BUILD: `load(":step.bzl", "step")\n${targets.join("")}`,
    "worker.cjs": SCRIPTED_WORKER,
    "step.bzl": `def _step(ctx):
    out = ctx.actions.declare_file(ctx.label.name + ".out")
    words = [out.path, str(ctx.attr.lines)] + [file.path for file in ctx.files.srcs]
    if ctx.attr.warm:
        request = ctx.actions.args().add_all([${JSON.stringify(PROGRAM)}] + words)
        ctx.actions.run(
            executable = ${JSON.stringify(process.execPath)},
            arguments = [ctx.file._worker.path, "${workerTag}", request.use_param_file("@%s", use_always = True).set_param_file_format("multiline")],
            tools = [ctx.file._worker],
            inputs = ctx.files.srcs,
            outputs = [out],
            mnemonic = "Warm",
            execution_requirements = {"supports-workers": "1"},
        )
    else:
        ctx.actions.run_shell(
            command = 'set -e; hash=$(set -o pipefail; cat "\${@:3}" | sha256sum); sleep 0.06; yes "\${hash:0:64}" | head -n "$2" > "$1"',
            arguments = words,
            inputs = ctx.files.srcs,
            outputs = [out],
        )
    return DefaultInfo(files = depset([out]))

step = rule(_step, attrs = {
    "srcs": attr.label_list(allow_files = True),
    "lines": attr.int(),
    "warm": attr.int(),
    "_worker": attr.label(default = ":worker.cjs", allow_single_file = True),
})
`,
  };
}

/** Worked out here, with no build tool and no server. */
export function expectedOutputs(seed: string): Record<string, string> {
  const outputs: string[] = [];
  for (let step = 0; step < STEPS; step++)
    outputs.push(`${sha256([seed, ...depsOf(step).map((dep) => outputs[dep])].join(""))}\n`.repeat(linesOf(step)));
  return Object.fromEntries(outputs.map((text, step) => [`step${step}.out`, text]));
}

export function sha256(text: string): string {
  return createHash("sha256").update(text).digest("hex");
}
