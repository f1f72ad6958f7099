import { execaSync } from "execa";
import fc from "fast-check";
import { expect, it } from "vitest";
import { commandWords, findProgram } from "../../src/sandbox/shell-quote.js";

const text = fc.string({ unit: fc.constantFrom(..."'\"\\$`\n !*?;&|<>(){}#~=-é") });

it("gets any arguments and variables through a real shell unchanged", () => {
  fc.assert(
    fc.property(fc.array(text, { minLength: 1 }), text, (args, value) => {
      const environment = new Map([
        ["-odd.name", value],
        ["PATH", "/usr/bin:/bin"],
      ]);
      const run = (argv) =>
        execaSync("/bin/sh", ["-c", `${findProgram(argv[0], environment)}\n${commandWords(argv, environment)}`], {
          stripFinalNewline: false,
        }).stdout;
      expect(run(["printf", "%s\\0", ...args])).toBe(args.map((arg) => `${arg}\0`).join(""));
      expect(run(["env"])).toBe(`-odd.name=${value}\nPATH=/usr/bin:/bin\n`);
    }),
    { numRuns: 40 },
  );
});
