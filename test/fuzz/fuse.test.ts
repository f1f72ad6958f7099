import { closeSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect, it, onTestFinished } from "vitest";
import { MiB } from "../../src/base/units.js";
import { openPoolDevice } from "../../src/virtual-fs/file-pool/pool-device.js";
import { SectorAllocator } from "../../src/virtual-fs/file-pool/sector-allocator.js";
import { Operations } from "../../src/virtual-fs/fuse/operations.js";
import { Opcode, Request } from "../../src/virtual-fs/fuse/request.js";
import { Fetcher } from "../../src/virtual-fs/tree/fetcher.js";
import { DIRECTORY_MODE, Directory } from "../../src/virtual-fs/tree/nodes.js";
import { Tree } from "../../src/virtual-fs/tree/tree.js";
import { Workspace } from "../../src/virtual-fs/tree/workspace.js";
import { temporaryFolder } from "../support/fixtures.js";
import { cases } from "./mutations.js";

const NODE = Symbol("stands for a node's id");
const word = fc.oneof(
  fc.constantFrom(0, 0, 1, 2, 8, 48, 4096, 0o100644, 2 ** 31, 2 ** 32 - 1, 2 ** 53 - 1, -1, -(2 ** 40), NODE),
  fc.maxSafeInteger(),
);
const request = fc.record({
  opcode: fc.oneof({ weight: 20, arbitrary: fc.constantFrom(...Object.values(Opcode)) }, fc.nat(60)),
  node: fc.nat(),
  words: fc.oneof(fc.array(word, { maxLength: 2 }), fc.array(word, { minLength: 5, maxLength: 12 })),
  tail: fc.constantFrom("", "a", "a\0", "b\0", "a\0b\0", "\0", "\xff\0", `${"n".repeat(256)}\0`, "x".repeat(5000)),
});

function encodeRequest({ opcode, node, words, tail }, ids) {
  const id = ids[node % ids.length];
  const bytes = Buffer.concat([Buffer.alloc(40 + 8 * words.length), Buffer.from(tail, "latin1")]);
  bytes.writeUInt32LE(opcode, 4);
  for (const [index, value] of [77, id, 0, 0, ...words].entries())
    bytes.writeBigInt64LE(BigInt(value === NODE ? ids[(node >> 8) % ids.length] : value), 8 + 8 * index);
  return bytes;
}

it("answers any FUSE requests in due form, with no fault of its own", () => {
  const device = openPoolDevice(join(temporaryFolder(), "pool"), MiB);
  onTestFinished(() => closeSync(device.descriptor));
  const prelude = [
    { opcode: Opcode.CREATE, node: 0, words: [2 + 0o644 * 2 ** 32, 0], tail: "a\0" },
    { opcode: Opcode.MKDIR, node: 0, words: [0o755], tail: "d\0" },
  ];
  fc.assert(
    fc.property(fc.array(request, { maxLength: 40, size: "max" }), (requests) => {
      const allocator = new SectorAllocator(device.sectorCount);
      const workspace = new Workspace(0, { device, allocator }, { maxFiles: 8, maxBytes: MiB });
      const mountRoot = new Directory(workspace, DIRECTORY_MODE, 0n);
      const operations = new Operations({
        mountRoot,
        allocator,
        tree: new Tree(new Fetcher(() => {})),
        owner: { uid: 0, gid: 0 },
      });
      const ids = [1];
      for (const next of [...prelude, ...requests]) {
        const replies = [];
        operations.serve(new Request(encodeRequest(next, ids)), (parts) => replies.push(Buffer.concat(parts)));
        if (![Opcode.FORGET, Opcode.BATCH_FORGET].includes(next.opcode)) expect(replies).toHaveLength(1);
        for (const reply of replies) {
          const error = reply.readInt32LE(4);
          expect([reply.readUInt32LE(), reply.readUInt32LE(8), error <= 0 && error > -200]).toEqual([
            reply.length,
            77,
            true,
          ]);
          if (reply.length >= 16 + 128 && next.opcode !== Opcode.READ) ids.push(reply.readUInt32LE(16));
        }
        expect(workspace.fault ?? {}).not.toMatchObject({ kind: "internal" });
        workspace.fault = undefined;
      }
      expect(ids.length).toBeGreaterThanOrEqual(3);
    }),
    cases(500),
  );
});
