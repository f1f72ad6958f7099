import { pace } from "../base/async/pace.js";
import { invalidArgument, quote } from "../base/errors.js";
import { splitPath } from "../base/paths/resolve-path.js";
import type { Command } from "../reapi/command.js";
import type { Folder } from "./folder.js";
import { visitFolder } from "./folder-path.js";

/** The folders that must exist before the command starts, whether or not they hold an input. */
export function requiredFolders({ workingDirectory, outputs }: Command): Set<string> {
  return new Set([workingDirectory, ...outputs.map((output) => splitPath(output.path).parent)]);
}

export async function makeRequiredFolders(root: Folder, command: Command): Promise<void> {
  await makeFolders(root, requiredFolders(command));
}

export async function makeFolders(root: Folder, paths: Iterable<string>): Promise<void> {
  for (const path of paths) {
    const made = await visitFolder(root, { path, create: true, use: async () => true });
    if (!made) throw invalidArgument(`${quote(path)} must be a directory for the command, but an input is in the way`);
    await pace();
  }
}
