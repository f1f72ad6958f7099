import { isRecord } from "./config-file.js";

export type ConfigPath = readonly PropertyKey[];

const REFERENCE = /\$\$\{|\$\{(\w+)(?::-([^}]*))?\}/g;

/**
 * Replaces ${NAME} and ${NAME:-default} in every text value; $${ stands for ${ itself.
 * It works on the parsed file, so what a variable holds can never change the file's structure.
 */
export function expandVariables(
  value: unknown,
  onUnset: (path: ConfigPath, name: string) => void,
  path: ConfigPath = [],
): unknown {
  if (Array.isArray(value)) return value.map((item, index) => expandVariables(item, onUnset, [...path, index]));
  if (isRecord(value)) {
    // A key with nothing after it, as YAML allows, counts as left out.
    const given = Object.entries(value).filter(([, item]) => item !== null);
    return Object.fromEntries(given.map(([key, item]) => [key, expandVariables(item, onUnset, [...path, key])]));
  }
  if (typeof value !== "string") return value;
  return value.replace(REFERENCE, (_, name?: string, fallback?: string) => {
    if (name === undefined) return "${";
    const found = fallback === undefined ? process.env[name] : process.env[name] || fallback;
    if (found === undefined) onUnset(path, name);
    return found ?? "";
  });
}
