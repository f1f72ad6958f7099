import type { Command } from "../reapi/command.js";
import { invalidArgument, quote } from "../reapi/errors.js";
import { pace } from "../reapi/pace.js";
import { splitPath } from "../reapi/resolve-path.js";
import type { Folder } from "./folder.js";
import { visitFolder } from "./folder-path.js";

export async function makeOutputParents(root: Folder, command: Command): Promise<void> {
  for (const path of new Set(command.outputs.map((output) => splitPath(output.path).parent))) {
    const made = await visitFolder(root, { path, create: true, use: async () => true });
    if (!made)
      throw invalidArgument(`${quote(path)} must be a directory to hold an output, but an input is in the way`);
    await pace();
  }
}
