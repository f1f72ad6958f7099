import { isUtf8 } from "node:buffer";
import { failedPrecondition, quote } from "../base/errors.js";
import type { NodeInfo } from "../base/os/node-info.js";

/** An open directory. Its methods take single names and never follow a symlink. */
export interface Folder {
  /** A name that is not UTF-8 fails, since the REAPI cannot express it. */
  list(): Promise<string[]>;
  inspect(name: string): Promise<NodeInfo | undefined>;
  revisionOf(name: string): Promise<string | undefined>;
  enter(name: string): Promise<Folder>;
  /** The new folder and this one get the inputs' time. */
  makeFolder(name: string): Promise<void>;
  readFile(name: string, size: number): AsyncIterable<Uint8Array>;
  readLink(name: string): Promise<string>;
  close(): void;
}

export function outputText(bytes: Buffer, subject: string): string {
  if (isUtf8(bytes)) return bytes.toString();
  throw failedPrecondition(`an output has the ${subject} ${quote(bytes.toString())}, which is not UTF-8`);
}

export async function withFolder<Open extends Folder, Result>(
  opening: Open | Promise<Open>,
  use: (folder: Open) => Promise<Result>,
): Promise<Result> {
  const folder = await opening;
  return use(folder).finally(() => folder.close());
}
