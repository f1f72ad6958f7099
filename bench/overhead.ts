import { setTimeout as sleep } from "node:timers/promises";
import { COMPRESSORS } from "../src/reapi/compressor.js";
import { Methods } from "../src/reapi/wire/methods.js";
import { Hearth } from "../test/support/hearth.js";
import { cpuMillisOf } from "../test/support/processes.js";
import { PROTO, Tool } from "../test/support/workers.js";
import { JOBS, type Job, oneChanged, type Run } from "./jobs.js";
import { type Peer, startCasd, startPeer } from "./peers.js";
import { figure, median, millisOf, pairedRatio, ratio, repeat, using } from "./report.js";

const TURNS = 5;
const QUIET_MS = 300;

type Server = Omit<Peer, "dispose">;

interface Side {
  readonly server: Server;
  prepare(): Promise<Run>;
}

/** Of one run, on average. */
interface Turn {
  readonly millis: number;
  readonly cpuMs: number;
  readonly mainThreadMs: number;
}

/** What Hearth itself costs, beside buildbox-casd and any other peers. `only` is a pattern for the jobs' names. */
export function overhead(programs: readonly string[], only = ""): Promise<void> {
  return using(Hearth.start(), async ({ client, process }) => {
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
  for (const [index, turns] of results.entries()) {
    const mean = (field: keyof Turn): number => turns.reduce((sum, turn) => sum + turn[field], 0) / turns.length;
    const main = index === 0 ? `, ${Math.round((100 * mean("mainThreadMs")) / mean("cpuMs"))}% on the main thread` : "";
    const cpu = `ms, with ${Number(mean("cpuMs").toPrecision(3))} ms of CPU${main}`;
    figure(`  ${sides[index]?.server.name}`, median(timesOf(turns)), cpu);
  }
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

/** Gives each side's turns. The first only warms up, and is left out. */
async function inTurns(sides: readonly Side[], runs: number): Promise<Turn[][]> {
  const turns = sides.map((): Turn[] => []);
  for (let round = 0; round <= TURNS; round++)
    for (const [index, side] of sides.entries()) turns[index]?.push(await takeTurn(side, runs));
  return turns.map((all) => all.slice(1));
}

/** The CPU time is that of all the server's processes, with its commands, and with what it does after an answer. */
async function takeTurn({ server, prepare }: Side, count: number): Promise<Turn> {
  const runs = await repeat(count, prepare);
  const before = cpuMillisOf(server.pid);
  const times = await repeat(count, (index) => millisOf(runs[index] as Run));
  const after = await cpuOnceQuiet(server);
  return {
    millis: median(times),
    cpuMs: (after.all - before.all) / count,
    mainThreadMs: (after.mainThread - before.mainThread) / count,
  };
}

/** What a server does after its answer must not slow the next one's turn. */
async function cpuOnceQuiet({ pid }: Server): Promise<ReturnType<typeof cpuMillisOf>> {
  for (let tries = 1; ; tries++) {
    const before = cpuMillisOf(pid);
    await sleep(QUIET_MS);
    const after = cpuMillisOf(pid);
    if (after.all - before.all < QUIET_MS / 10 || tries === 20) return after;
  }
}

function timesOf(turns: readonly Turn[]): number[] {
  return turns.map(({ millis }) => millis);
}
