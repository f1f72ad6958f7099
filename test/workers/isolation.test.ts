import { describe, expect, it } from "vitest";
import { Code } from "../../src/reapi/errors.js";
import { hearthV1 } from "../../src/reapi/messages.js";
import { millisOf } from "../../src/reapi/time.js";
import { auxiliary, wireDigestOf } from "../support/client.js";
import { sharedHearth } from "../support/fixtures.js";
import { processesWith } from "../support/processes.js";
import { EXECUTOR_SETUPS } from "../support/setups.js";
import { MULTIPLEX, PROTO, Tool } from "../support/workers.js";

describe.each(EXECUTOR_SETUPS)("with sandbox $sandbox and $buildDir directories", (setup) => {
  const hearth = sharedHearth({ config: setup, env: { EXECUTOR_SECRET: "1" } });

  describe.each([
    ["one request a process", PROTO],
    ["multiplex", MULTIPLEX],
  ])("%s", (_, platform) => {
    const newTool = () => {
      const tool = new Tool({ platform });
      return Object.assign((program, spec?) => hearth.client.run(tool.action(program, spec)), { tag: tool.tag });
    };

    it("shows the next request its new input with a new digest, and not the one that it dropped", async () => {
      const run = newTool();
      const program = 'return [read("x"), request.inputs.find((it) => it.path === "x").digest, list()].join()';
      await run(program, { files: { x: "old", "sub/y": "y" } });
      const next = await run(program, { files: { x: "new" } });
      expect(next).toMatchObject({
        stderr: `new,${wireDigestOf("new").hash},request worker.cjs x`,
        use: { warm: true },
      });
    });

    it("does not return what an earlier, failed request wrote", async () => {
      const run = newTool();
      expect(await run('write("o", "stale"); return { exitCode: 1 }', { outputs: ["o"] })).toMatchObject({
        exitCode: 1,
        files: { o: "stale" },
      });
      const next = await run("return list()", { outputs: ["o"] });
      expect(next).toMatchObject({ stderr: "request worker.cjs", use: { warm: true } });
      expect(next.files).toEqual({});
    });

    it("restores the inputs that a request changed or deleted, even after its answer", async () => {
      const [run, files] = [newTool(), { a: "aaa", b: "bbb", "d/c": "ccc" }];
      await run(
        'write("a", "XXX"); fs.rmSync((request.sandboxDir ?? ".") + "/d", { recursive: true }); setTimeout(() => write("b", "YYY"), 20)',
        { files },
      );
      await hearth.client.sh("sleep 0.3", { request: { skipCacheLookup: true } });
      expect(await run('return ["a", "b", "d/c"].map(read).join()', { files })).toMatchObject({
        stderr: "aaa,bbb,ccc",
        use: { warm: true },
      });
    });

    it("bills each request its own CPU time", async () => {
      const run = newTool();
      const cpuMsOf = async (program) =>
        millisOf(auxiliary((await run(program)).result, hearthV1.ResourceUsage).cpuTime);
      expect(await cpuMsOf("while (process.cpuUsage().user < 400e3);")).toBeGreaterThanOrEqual(380);
      expect(await cpuMsOf("")).toBeLessThan(200);
    });

    it("hides the executor's environment", async () => {
      expect(
        (await newTool()("return process.env.EXECUTOR_SECRET + process.env.MINE", { env: { MINE: "!" } })).stderr,
      ).toBe("undefined!");
    });

    it("passes on the diagnostic of a request that writes no outputs, and keeps the process", async () => {
      const run = newTool();
      const failed = await run('return { exitCode: 2, output: "Foo.java:1: error" }', { outputs: ["o"] });
      expect(failed).toMatchObject({ code: Code.OK, exitCode: 2, stderr: "Foo.java:1: error" });
      expect([await hearth.client.isCached(failed.actionDigest), (await run("return self.requests")).stderr]).toEqual([
        false,
        "2",
      ]);
    });

    it.each([
      ["exits", "process.exit(0)", Code.INTERNAL, /exited with code 0 before it answered/],
      ["is killed", 'process.kill(process.pid, "SIGKILL")', Code.INTERNAL, /was killed by SIGKILL/],
      [
        "prints text",
        'console.log("Picked up JAVA_TOOL_OPTIONS"); await sleep(1e6)',
        Code.INTERNAL,
        /due: "Picked up JAVA_TOOL_OPTIONS"\. Send its logs to stderr/,
      ],
      [
        "prints zeros",
        "fs.writeSync(1, Buffer.alloc(9)); await sleep(1e6)",
        Code.INTERNAL,
        /WorkResponse was due|was not sent/,
      ],
      ["answers another request", "return { requestId: 77 }", Code.INTERNAL, /answered request 77/],
      ["hangs", "await sleep(1e6)", Code.DEADLINE_EXCEEDED, /timed out/],
    ])("gives one clear error with the log when the worker %s, and replaces it", async (_, misdeed, code, error) => {
      const run = newTool();
      const first = await run("return self.id");
      const failed = await run(
        `console.error("last words"); ${misdeed}`,
        code === Code.DEADLINE_EXCEEDED ? { timeoutMs: 500 } : {},
      );
      expect(failed).toMatchObject({ code, error, stderr: "last words\n" });
      expect(failed.error).toMatch(/^worker tool-\w+ .* Its log ends:\nlast words$/);
      expect([await hearth.client.isCached(failed.actionDigest), processesWith(run.tag)]).toEqual([false, []]);
      const next = await run("return self.id");
      expect([next.code, next.stderr === first.stderr]).toEqual([Code.OK, false]);
    });

    it.each([
      ["dies", "process.exit(1)"],
      ["chatters", 'console.log("hello")'],
    ])("replaces a worker that %s while idle, at no cost to any action", async (_, misdeed) => {
      const run = newTool();
      await run(`setTimeout(() => ${misdeed}, 100)`);
      await expect.poll(() => processesWith(run.tag)).toEqual([]);
      expect(await run("return self.requests")).toMatchObject({ code: Code.OK, stderr: "1" });
    });
  });

  it("replaces a worker that rewrote its own tool", async () => {
    const tool = new Tool();
    await hearth.client.run(tool.action('write("worker.cjs", "")'));
    expect(await hearth.client.run(tool.action("return self.requests"))).toMatchObject({
      stderr: "1",
      use: { explanation: /changed its own files/ },
    });
  });

  it("ends a response that stops halfway", async () => {
    const ran = await hearth.client.run(new Tool({ platform: PROTO }).action('console.log(""); await sleep(1e6)'));
    expect(ran).toMatchObject({ code: Code.INTERNAL, error: /WorkResponse was due/ });
  });
});
