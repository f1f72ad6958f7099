import type { ActionSpec } from "./client.js";

/** A compile that opens 60 of its 600 headers. Each `seed` gives other contents. */
export function ccCompile(seed: string): ActionSpec {
  const pathOf = (index: number): string => `lib${index % 10}/header${index}.h`;
  const files = Object.fromEntries(
    Array.from({ length: 600 }, (_, index) => [
      `include/${pathOf(index)}`,
      `// ${seed}\ninline int value${index}() { return ${index}; }\n`,
    ]),
  );
  const includes = Array.from({ length: 60 }, (_, index) => `#include "${pathOf(index)}"\n`).join("");
  return {
    args: ["g++", "-Iinclude", "-c", "main.cc", "-o", "main.o"],
    files: { ...files, "main.cc": `${includes}int main() { return value7(); }\n` },
    outputs: ["main.o"],
  };
}
