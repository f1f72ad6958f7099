/** The file system's thread holds names with one byte a character. */
export function toRawName(text: string): string {
  return Buffer.byteLength(text) === text.length ? text : Buffer.from(text).toString("latin1");
}

export function fromRawName(raw: string): string {
  return Buffer.from(raw, "latin1").toString();
}
