import { createHash } from "node:crypto";
import { decode, type ExecuteResponse, re } from "../../reapi/wire/messages.js";
import type { ActionKind } from "../run-summary.js";

/** Everything in this file is a stored format, on disk and in Redis. */

export interface BuildAttributes {
  readonly command?: string;
  readonly toolVersion?: string;
  /** As its client says. */
  readonly user?: string;
  readonly patterns?: readonly string[];
  readonly startMs?: number;
  readonly endMs?: number;
  readonly exit?: { readonly name: string; readonly code: number };
  readonly abortedBecause?: string;
  /** Of its events. A client may resume a stream that was cut. */
  readonly stream?: "open" | "cut" | "finished";
}

export interface NamedFile {
  readonly name: string;
  /** Its digest's name, if the client has uploaded it. */
  readonly blob?: string | undefined;
}

export interface ActionRecord {
  readonly digest: string;
  readonly instanceName: string;
  readonly mnemonic: string;
  readonly target: string;
  /** Its first output, which names it across builds. */
  readonly output: string;
  readonly kind: ActionKind;
  readonly executor: string;
  readonly slot: number;
  readonly startMs: number;
  readonly endMs: number;
  readonly queuedMs: number;
  readonly timeSavedMs: number;
  /** For a test that came to a verdict. `inputs` stands for its command and its input root. */
  readonly test?: { readonly inputs: string; readonly passed: boolean } | undefined;
}

/** One attempt at one shard of a test. The numbers count from 1. */
export interface TestAttempt {
  readonly label: string;
  readonly run: number;
  readonly shard: number;
  readonly attempt: number;
  readonly status: string;
  readonly files: readonly NamedFile[];
}

export interface Records {
  readonly facts: BuildAttributes;
  readonly options: readonly string[];
  readonly metrics: Readonly<Record<string, number>>;
  readonly console: string;
  readonly target: { readonly label: string; readonly status: string; readonly fileSets: readonly string[] };
  readonly test: {
    readonly label: string;
    readonly status: string;
    readonly durationMs: number;
    readonly runs: number;
    readonly cachedRuns: number;
    readonly logs: readonly NamedFile[];
  };
  readonly testAttempt: TestAttempt;
  readonly failure: {
    readonly label: string;
    readonly mnemonic: string;
    readonly output: string;
    readonly exitCode: number;
    readonly logs: readonly NamedFile[];
  };
  readonly fileSet: { readonly files: readonly NamedFile[]; readonly fileSets: readonly string[] };
  readonly action: ActionRecord;
  /** Under its action's key. `previous` is the digest that the output's action had before this one. */
  readonly run: { readonly response: string; readonly previous?: string | undefined };
}

export type BuildRecord = {
  [Kind in keyof Records]: { readonly kind: Kind; readonly key: string; readonly value: Records[Kind] };
}[keyof Records];

/** Storing one twice changes nothing, so streams can be retried and relayed freely. */
export interface Entry {
  readonly build: string;
  readonly instanceName: string;
  /** Absent from a server of the first release. */
  readonly caller?: string | undefined;
  readonly atMs: number;
  readonly records: readonly BuildRecord[];
}

export interface BuildSummary extends BuildAttributes {
  readonly id: string;
  /** A reader needs the right to all of them. */
  readonly instances: readonly string[];
  /** Who began it. No other caller can bring a further instance into it. */
  readonly caller?: string | undefined;
  /** The one instance whose build events it takes. */
  readonly eventsInstance?: string | undefined;
  readonly firstSeenMs: number;
  readonly lastSeenMs: number;
  readonly actions: Readonly<Partial<Record<ActionKind, number>>>;
  readonly timeSavedMs: number;
  readonly bytes: number;
  /** It grew too large, and its later records were left out. */
  readonly isTruncated?: boolean;
}

export function responseIn({ response }: Records["run"]): ExecuteResponse {
  return decode(re.ExecuteResponse, Buffer.from(response, "base64"), "a recorded response");
}

/** Users' text as a short key that is safe in an index and in a URL. */
export function safeKey(text: string): string {
  return /^\w[\w.-]{0,99}$/.test(text) ? text : createHash("sha256").update(text).digest("hex").slice(0, 32);
}

/** The actions of clients that name no invocation are grouped by day. */
export function buildIdOf(invocationId: string, instanceName: string): string {
  return safeKey(
    invocationId || ["unnamed", new Date().toISOString().slice(0, 10), instanceName].filter(Boolean).join("-"),
  );
}
