import { type Digest, formatDigestName, parseDigest } from "../reapi/digest.js";
import type { DigestFunction } from "../reapi/digest-function.js";
import { Code, hasCode } from "../reapi/errors.js";
import type { ExecuteResponse, WireDigest } from "../reapi/messages.js";
import { formatProperty } from "../reapi/platform.js";
import { KiB } from "../reapi/units.js";
import { type BlobStore, concatChunks } from "../storage/blob-store.js";
import type { LoadedAction } from "../storage/load-action.js";
import { type ActionFacts, factsOf } from "./action-facts.js";
import type { NamedFile } from "./history/records.js";

const LOG_TAIL_BYTES = 64 * KiB;

export interface CommandView {
  readonly arguments: readonly string[];
  readonly environment: Readonly<Record<string, string>>;
  readonly workingDirectory: string;
  readonly platform: readonly string[];
  readonly outputs: readonly string[];
  readonly inputRoot: string;
  readonly timeoutMs: number | undefined;
  readonly doNotCache: boolean;
}

export interface LogView extends NamedFile {
  /** Its end. Absent if it has left the cache. */
  readonly text: string | undefined;
  readonly isCut: boolean;
}

export interface ResultView extends ActionFacts {
  readonly message: string;
  readonly outputs: readonly NamedFile[];
  readonly logs: readonly LogView[];
}

export function viewCommand({
  command,
  platform,
  inputRoot,
  requestedTimeoutMs,
  doNotCache,
}: LoadedAction): CommandView {
  return {
    arguments: command.argv,
    environment: Object.fromEntries(command.environment),
    workingDirectory: command.workingDirectory,
    platform: platform.map(formatProperty),
    outputs: command.outputs.map(({ declaredPath }) => declaredPath),
    inputRoot: formatDigestName(inputRoot),
    timeoutMs: requestedTimeoutMs,
    doNotCache,
  };
}

export async function viewResult(response: ExecuteResponse, blobs: BlobStore, fn: DigestFunction): Promise<ResultView> {
  const { outputFiles, outputDirectories, outputSymlinks, stdoutDigest, stderrDigest } = response.result ?? {};
  const logOf = async (name: string, wire: WireDigest | null | undefined): Promise<LogView[]> =>
    wire?.sizeBytes ? [{ name, ...(await tailOf(blobs, parseDigest(wire, fn, name))) }] : [];
  return {
    ...factsOf(response),
    message: response.message ?? "",
    outputs: [
      ...(outputFiles ?? []).map(({ path, digest }) => ({
        name: path ?? "",
        blob: formatDigestName(parseDigest(digest, fn, "an output")),
      })),
      ...(outputDirectories ?? []).map(({ path }) => ({ name: `${path}/` })),
      ...(outputSymlinks ?? []).map(({ path, target }) => ({ name: `${path} -> ${target}` })),
    ],
    logs: [...(await logOf("stdout", stdoutDigest)), ...(await logOf("stderr", stderrDigest))],
  };
}

/** For what may have been evicted. */
export function unlessGone<Value>(reading: Promise<Value>): Promise<Value | undefined> {
  return reading.catch((error: unknown) =>
    hasCode(error, Code.NOT_FOUND) || hasCode(error, Code.FAILED_PRECONDITION) ? undefined : Promise.reject(error),
  );
}

async function tailOf(blobs: BlobStore, digest: Digest): Promise<Omit<LogView, "name">> {
  const start = Math.max(digest.size - LOG_TAIL_BYTES, 0);
  const bytes = await unlessGone(concatChunks(blobs.read(digest, { start, end: digest.size })));
  return { blob: formatDigestName(digest), text: bytes?.toString(), isCut: start > 0 };
}
