import { readFileSync } from "node:fs";
import { BLAKE3 } from "../src/reapi/digest-function.js";
import { certify } from "../test/support/certificates.js";
import { Client } from "../test/support/client.js";
import { Hearth, makeTemporaryFolder, removeFolder } from "../test/support/hearth.js";
import { JOBS } from "./jobs.js";
import { using } from "./report.js";
import { inTurns, reportTurns, type Server, type Side } from "./turns.js";

const JOB_NAMES = /^256 MiB|GetActionResult/;

/** How much of the work stays on the main thread, with the options that `overhead` leaves off. */
export async function threads(): Promise<void> {
  const folder = makeTemporaryFolder();
  const authority = certify(folder, "authority");
  const config = { tls: certify(folder, "server", authority) };
  await using(Hearth.start(), (plain) =>
    using(Hearth.start({ config }), async (secure) => {
      const blake3 = Object.assign(new Client(plain.url), { fn: BLAKE3 });
      const tls = new Client(secure.url.replace("127.0.0.1", "localhost"), { ca: readFileSync(authority.cert) });
      await compare([
        { name: "SHA-256", client: plain.client, pid: plain.process.pid },
        { name: "BLAKE3", client: blake3, pid: plain.process.pid },
        { name: "SHA-256 over TLS", client: tls, pid: secure.process.pid },
      ]);
      for (const client of [blake3, tls]) client.close();
    }),
  ).finally(() => removeFolder(folder));
}

async function compare(servers: readonly Server[]): Promise<void> {
  for (const job of JOBS.filter(({ name }) => JOB_NAMES.test(name))) {
    const sides: Side[] = [];
    for (const server of servers) sides.push({ server, prepare: await job.on(server.client) });
    console.log(`  ${job.name}`);
    for (const [index, turns] of (await inTurns(sides, job.runs)).entries())
      reportTurns(`  ${servers[index]?.name}`, turns, { withMainThread: true });
  }
}
