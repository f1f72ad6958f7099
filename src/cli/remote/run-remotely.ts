import { randomUUID } from "node:crypto";
import { resolve } from "node:path";
import { pipeline } from "node:stream/promises";
import { duration } from "../../config/quantities.js";
import { parseCommand } from "../../reapi/command.js";
import { type Digest, formatDigestName, parseDigest, toWire } from "../../reapi/digest.js";
import { SHA256 } from "../../reapi/digest-function.js";
import { Code, HearthError, invalidArgument, quote } from "../../reapi/errors.js";
import type { GrpcClient } from "../../reapi/grpc-client.js";
import { encode, re, unpack, type WireDigest } from "../../reapi/messages.js";
import { Methods, REQUEST_METADATA_HEADER } from "../../reapi/methods.js";
import { secondsAndNanos } from "../../reapi/time.js";
import { type Chunks, concatChunks, storeBytes } from "../../storage/blob-store.js";
import type { ClientFlags } from "../connect.js";
import { asJson } from "../output.js";
import { fetchOutputs } from "./fetch-outputs.js";
import { remoteStorage } from "./remote-storage.js";
import { Transfer } from "./transfer.js";
import { LocalTree } from "./upload.js";

export interface RunFlags extends ClientFlags {
  readonly "--"?: readonly string[];
  readonly dir: string;
  readonly output: string[];
  readonly exclude: readonly string[];
  readonly env: readonly string[];
  readonly platform: readonly string[];
  readonly timeout?: string;
  readonly instance: string;
  readonly cache: boolean;
  readonly json: boolean;
}

/** Gives the command's exit code. */
export async function runRemotely(client: GrpcClient, flags: RunFlags): Promise<number> {
  const [message, settings] = [commandOf(flags), settingsOf(flags)];
  const [{ outputs }, folder, storage] = [
    parseCommand(message),
    resolve(flags.dir),
    remoteStorage(client, flags.instance),
  ];
  if (outputs.some(({ path }) => path === ""))
    throw invalidArgument("--output must be below the folder, since it replaces what is there");
  const excluded = new Set([".git", ...flags.exclude, ...flags.output].map((path) => resolve(folder, path)));
  const action = {
    ...settings,
    inputRootDigest: toWire(await LocalTree.upload(folder, excluded, storage.blobs)),
    commandDigest: toWire(await storeBytes(storage.blobs, SHA256, encode(re.Command, message))),
  };
  const digest = await storeBytes(storage.blobs, SHA256, encode(re.Action, action));

  const { result, status, cachedResult, message: remark } = await execute(client, digest, flags.instance);
  const transfer = new Transfer("Downloading");
  const fetched = await fetchOutputs(result ?? {}, { folder, outputs }, { ...storage, transfer }).finally(() =>
    transfer.end(),
  );
  const read = (log: WireDigest | null | undefined): Chunks =>
    log ? storage.blobs.read(parseDigest(log, SHA256, "a log")) : [];
  const [stdout, stderr, exitCode] = [read(result?.stdoutDigest), read(result?.stderrDigest), result?.exitCode ?? 0];
  if (!flags.json) {
    await pipeline(stdout, process.stdout, { end: false });
    await pipeline(stderr, process.stderr, { end: false });
  }
  if (remark) process.stderr.write(`${remark}\n`);
  if (status?.code) throw new HearthError(status.code as Code, status.message ?? "");
  if (flags.json) {
    const logs = { stdout: `${await concatChunks(stdout)}`, stderr: `${await concatChunks(stderr)}` };
    process.stdout.write(
      asJson({ action: formatDigestName(digest), exitCode, cached: cachedResult, outputs: fetched, ...logs }),
    );
  }
  return exitCode;
}

function commandOf({ "--": argv = [], env, output }: RunFlags): re.Command {
  if (argv.length === 0) throw invalidArgument("name the command after --, as in: hearth run -- make test");
  return new re.Command({
    arguments: [...argv],
    environmentVariables: pairsOf(env, "--env"),
    outputPaths: output.map((path) => path.replace(/(.)\/+$/, "$1")).sort(),
    outputDirectoryFormat: re.Command.OutputDirectoryFormat.TREE_AND_DIRECTORY,
  });
}

function settingsOf({ timeout, platform, cache }: RunFlags): re.Action.$Properties {
  const timeoutMs = timeout === undefined ? 0 : duration.safeParse(timeout).data;
  if (timeoutMs === undefined)
    throw invalidArgument(`--timeout is ${quote(timeout ?? "")}, but must be a duration such as 90s`);
  return {
    timeout: timeoutMs ? secondsAndNanos(timeoutMs) : undefined,
    platform: { properties: pairsOf(platform, "--platform") },
    doNotCache: !cache,
  };
}

function pairsOf(texts: readonly string[], flag: string): { name: string; value: string }[] {
  const pairs = texts.map((text) => {
    const [, name, value = ""] = /^([^=]+)=(.*)$/s.exec(text) ?? [];
    if (!name) throw invalidArgument(`${flag} is ${quote(text)}, but must be NAME=VALUE`);
    return { name, value };
  });
  return pairs.sort((left, right) => Number(left.name > right.name) - Number(left.name < right.name));
}

async function execute(client: GrpcClient, digest: Digest, instanceName: string): Promise<re.ExecuteResponse> {
  const metadata = encode(re.RequestMetadata, { toolInvocationId: randomUUID(), actionMnemonic: "Run" });
  const request = { instanceName, actionDigest: toWire(digest) };
  for await (const { response } of client.serverStream(Methods.execute, request, {
    headers: { [REQUEST_METADATA_HEADER]: metadata },
  })) {
    const finished = response && unpack(re.ExecuteResponse, [response]);
    if (finished) return finished;
  }
  throw new HearthError(Code.UNAVAILABLE, `${client.url} ended the call without a result`);
}
