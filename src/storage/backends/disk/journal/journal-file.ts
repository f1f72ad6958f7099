import { closeSync, openSync, readFileSync, writevSync } from "node:fs";
import { failedPrecondition } from "../../../../base/errors.js";
import { decodeEntry, ENTRY_BYTES, type Entry, encodeEntry, INLINE } from "../entry.js";

/** A stored format: this line, and then for each value the length of its key in a byte, the key, its entry and itself. */
const HEADER = "hearth-journal 1\n";

export interface InlineValue {
  readonly key: string;
  readonly entry: Entry;
  readonly bytes: Buffer;
}

/** One file of a journal. What `append` has written survives the end of the process. */
export class JournalFile {
  private readonly descriptor: number;
  private header: Buffer[] = [Buffer.from(HEADER)];

  constructor(path: string) {
    this.descriptor = openSync(path, "w", 0o600);
  }

  /** After a failure the file may end in part of a value, so nothing more may be added to it. */
  append(values: readonly InlineValue[]): void {
    const parts = this.header.splice(0);
    for (const { key, entry, bytes } of values)
      parts.push(Buffer.from(String.fromCharCode(key.length) + key, "latin1"), encodeEntry(entry), bytes);
    const length = parts.reduce((sum, part) => sum + part.length, 0);
    if (writevSync(this.descriptor, parts) < length)
      throw Object.assign(new Error("the disk is full"), { code: "ENOSPC" });
  }

  close(): void {
    closeSync(this.descriptor);
  }
}

/** Gives the values up to the first that is cut off or makes no sense. Whoever reads one checks its bytes. */
export function readJournalFile(path: string): InlineValue[] {
  const file = readFileSync(path);
  const version = Number(/^hearth-journal (\d+)\n/.exec(file.toString("latin1", 0, 32))?.[1]);
  if (version > 1)
    throw failedPrecondition(`${path} has format version ${version}, but this Hearth reads only 1. Upgrade Hearth.`);
  const values: InlineValue[] = [];
  for (let start = HEADER.length; version === 1 && start < file.length; ) {
    const entryAt = start + 1 + file.readUInt8(start);
    const bytesAt = entryAt + ENTRY_BYTES;
    if (bytesAt > file.length) break;
    const [key, entry] = [file.toString("latin1", start + 1, entryAt), decodeEntry(file.subarray(entryAt))];
    const isSound =
      entry.shard === INLINE && [entry.size, entry.usedAt].every((it) => Number.isSafeInteger(it) && it >= 0);
    start = bytesAt + entry.size;
    if (!key || !isSound || entry.queuedAt !== entry.usedAt || start > file.length) break;
    values.push({ key, entry, bytes: file.subarray(bytesAt, start) });
  }
  return values;
}
