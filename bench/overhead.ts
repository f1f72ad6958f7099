import { COMPRESSORS } from "../src/reapi/compressor.js";
import { Methods } from "../src/reapi/wire/methods.js";
import { Hearth } from "../test/support/hearth.js";
import { PROTO, Tool } from "../test/support/workers.js";
import { JOBS, type Job, oneChanged } from "./jobs.js";
import { startCasd, startPeer } from "./peers.js";
import { figure, median, pairedRatio, ratio, using } from "./report.js";
import { inTurns, reportTurns, type Server, type Side, timesOf } from "./turns.js";

export interface OverheadOptions {
  /** The programs that start the peers. */
  readonly peer: readonly string[];
  /** A pattern for the jobs' names. */
  readonly job?: string;
  readonly sandbox?: string;
}

/** What Hearth itself costs, beside buildbox-casd and any other peers. */
export function overhead({ peer: programs, job: only = "", sandbox }: OverheadOptions): Promise<void> {
  return using(Hearth.start({ config: { sandbox } }), async ({ client, process }) => {
    const hearth = { name: "Hearth", client, pid: process.pid };
    const peers = await Promise.all([startCasd(), ...programs.map((program) => startPeer(program))]);
    try {
      for (const job of JOBS.filter(({ name }) => new RegExp(only).test(name))) await compare(job, [hearth, ...peers]);
    } finally {
      await Promise.all(peers.map((peer) => peer.dispose()));
    }
    if (!only) await warmRequests(hearth);
  });
}

async function compare(job: Job, servers: readonly Server[]): Promise<void> {
  const sides: Side[] = [];
  for (const server of servers)
    if (await canDo(server, job)) sides.push({ server, prepare: await job.on(server.client) });
  const results = await inTurns(sides, job.runs);
  console.log(`  ${job.name}`);
  for (const [index, turns] of results.entries())
    reportTurns(`  ${sides[index]?.server.name}`, turns, { withMainThread: index === 0 });
  const [ours = [], ...theirs] = results.map(timesOf);
  const [best] = theirs.sort((left, right) => median(left) - median(right));
  if (best) ratio("  Hearth / the best peer", pairedRatio(ours, best), job.target ? { atMost: job.target } : undefined);
}

async function canDo({ client }: Server, { needs }: Job): Promise<boolean> {
  const { executionCapabilities, cacheCapabilities } = await client.unary(Methods.getCapabilities, {});
  if (needs === "zstd") return cacheCapabilities?.supportedCompressors?.includes(COMPRESSORS.zstd) === true;
  return !needs || executionCapabilities?.execEnabled === true;
}

async function warmRequests(server: Server): Promise<void> {
  const sideWith = async (inputs: number): Promise<Side> => {
    const tool = new Tool({ platform: PROTO });
    return { server, prepare: await oneChanged(inputs, (files) => tool.action("", { files }))(server.client) };
  };
  const [few = [], many = []] = (await inTurns([await sideWith(500), await sideWith(5000)], 20)).map(timesOf);
  figure("no-op warm request, 500 inputs", median(few), "ms");
  ratio("no-op warm request, 5,000 / 500 inputs", pairedRatio(many, few), { atMost: 3 });
}
