// The load of the `latency` benchmark. It is a process of its own, so that it does not delay the client that measures.

import { once } from "node:events";
import { setPriority } from "node:os";
import { Client } from "../test/support/client.js";
import { executeWell, largeBlob, manyFiles } from "./workloads.js";

// It stands for a client on another machine, so it takes only the CPU time that the server leaves.
setPriority(19);
const client = new Client(process.argv[2] ?? "");
const action = await client.prepare({ args: ["/bin/true"], files: manyFiles(50_000) });
const blobs = Array.from({ length: 16 }, () => largeBlob(256));
process.send?.("ready");
await once(process, "message");

let isStaging = true;
const staged = executeWell(client, action).finally(() => {
  isStaging = false;
});
for (const { digest, parts } of blobs) if (isStaging) await client.write(digest, parts);
await staged;
process.send?.("done");
