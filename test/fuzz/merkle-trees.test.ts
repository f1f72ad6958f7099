import fc from "fast-check";
import { expect, it } from "vitest";
import { Code } from "../../src/base/errors.js";
import { toWire } from "../../src/reapi/digest.js";
import { encode, re } from "../../src/reapi/wire/messages.js";
import { Methods } from "../../src/reapi/wire/methods.js";
import { collect, responseOf } from "../support/client.js";
import { encodeFiles } from "../support/files.js";
import { sharedHearth } from "../support/fixtures.js";
import { arbitraryFiles } from "../support/trees.js";
import { byteDamage, cases } from "./mutations.js";

const hearth = sharedHearth();
const CLIENTS_FAULTS = [Code.OK, Code.INVALID_ARGUMENT, Code.FAILED_PRECONDITION, Code.NOT_FOUND];

const codeOf = (call) =>
  call.then(
    (code) => ({ code: code ?? Code.OK }),
    (error) => error,
  );

const name = fc.constantFrom("a", "b", "c", "é", "-", " ", "n".repeat(255));
const nodeProperties = fc.record(
  { unixMode: fc.record({ value: fc.nat() }), mtime: fc.record({ seconds: fc.maxSafeInteger(), nanos: fc.integer() }) },
  { requiredKeys: [] },
);

it("runs an action with a damaged command or tree, or blames the client, and goes on working", async () => {
  const { client } = hearth;
  const part = fc.constantFrom("directory", "command", "nothing");
  const paths = fc.array(fc.constantFrom("a", "a/b", "d", "d/a", "d/a/b/c", "d/..", "", "é/x"), { maxLength: 3 });
  await fc.assert(
    fc.asyncProperty(
      arbitraryFiles,
      fc.record({ name, nodeProperties }),
      paths,
      part,
      byteDamage,
      async (files, file, outputPaths, part, damage) => {
        const put = (which, bytes) => client.put(part === which ? damage(bytes) : bytes);
        const { root, blobs } = encodeFiles(files);
        await client.putAll(blobs);
        const inner = await put("directory", blobs.get(root.hash));
        const top = { files: [{ ...file, digest: toWire(root) }], directories: [{ name: "d", digest: inner }] };
        const inputRootDigest = await client.put(encode(re.Directory, top));
        // Only the fields after the arguments are damaged, so that nothing but `true` is ever run.
        const rest = encode(re.Command, { outputPaths, workingDirectory: "d", outputNodeProperties: ["mtime"] });
        const command = Buffer.concat([
          encode(re.Command, { arguments: ["true"] }),
          part === "command" ? damage(rest) : rest,
        ]);
        const actionDigest = await client.put(
          encode(re.Action, { commandDigest: await client.put(command), inputRootDigest }),
        );

        const executed = await collect(client.execute(actionDigest)).then(
          (all) => responseOf(all.at(-1)).status,
          (error) => error,
        );
        expect(CLIENTS_FAULTS, executed.message).toContain(executed.code);
        const walked = await codeOf(
          collect(client.serverStream(Methods.getTree, { rootDigest: inputRootDigest })).then(() => {}),
        );
        expect(CLIENTS_FAULTS, walked.message).toContain(walked.code);
      },
    ),
    cases(150),
  );
  expect(await client.sh("cat a", { files: { a: "alive" } })).toMatchObject({ stdout: "alive" });
});
