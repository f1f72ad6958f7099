import { mapSettling } from "../../base/async/map-settling.js";
import { failedPrecondition, quote } from "../../base/errors.js";
import { childPath, splitPath } from "../../base/paths/resolve-path.js";
import { fitsInReply, tooLargeForReply } from "../../reapi/action-result.js";
import type { DeclaredOutput } from "../../reapi/command.js";
import type { ActionResult, re } from "../../reapi/wire/messages.js";
import type { Folder } from "../folder.js";
import { linkTargetKind, visitFolder } from "../folder-path.js";
import { OutputUploader, specialFile, UPLOAD_CONCURRENCY, type UploadContext } from "./output-uploader.js";

/** The fields of an ActionResult that one output adds to. */
interface Collected {
  readonly file?: re.OutputFile.$Properties;
  readonly directory?: re.OutputDirectory.$Properties;
  readonly symlink?: re.OutputSymlink.$Properties;
  readonly fileSymlink?: re.OutputSymlink.$Properties;
  readonly directorySymlink?: re.OutputSymlink.$Properties;
}

/** Uploads the declared outputs that exist, and leaves out those that do not. */
export async function collectOutputs(root: Folder, context: UploadContext): Promise<ActionResult> {
  const uploader = new OutputUploader(context);
  const collected = await mapSettling(
    context.command.outputs,
    (output) => collectOutput(root, output, uploader),
    UPLOAD_CONCURRENCY,
  );
  const all = <Field extends keyof Collected>(field: Field): NonNullable<Collected[Field]>[] =>
    collected.flatMap((output) => {
      const value = output?.[field];
      return value ? [value] : [];
    });
  const result = {
    outputFiles: all("file"),
    outputDirectories: all("directory"),
    outputSymlinks: all("symlink"),
    outputFileSymlinks: all("fileSymlink"),
    outputDirectorySymlinks: all("directorySymlink"),
  };
  if (!fitsInReply(result)) throw tooLargeForReply();
  await uploader.finish();
  return result;
}

function collectOutput(root: Folder, output: DeclaredOutput, uploader: OutputUploader): Promise<Collected | undefined> {
  const { parent, name: lastName } = splitPath(output.path);
  const name = lastName || ".";
  const path = output.declaredPath;

  const use = async (folder: Folder, parentPath: string): Promise<Collected | undefined> => {
    const info = await folder.inspect(name);
    if (!info) return undefined;
    if (info.kind === "special") throw specialFile(path);
    if (info.kind === "symlink") {
      const targetKind = await linkTargetKind(root, childPath(parentPath, name));
      if (targetKind) checkKind(output, targetKind);
      const link = { path, ...(await uploader.symlink(folder, name, info)) };
      // Old and new fields are filled for every client: Buck2 may ask with the old ones, but reads only the new.
      const legacy = (targetKind ?? output.kind) === "directory" ? { directorySymlink: link } : { fileSymlink: link };
      return { symlink: link, ...legacy };
    }
    checkKind(output, info.kind);
    const resolvedPath = lastName ? childPath(parentPath, lastName) : parentPath;
    if (info.kind === "file") return { file: { path, ...(await uploader.file(folder, resolvedPath, info)) } };
    const child = await folder.enter(name);
    return { directory: { path, ...(await uploader.directory(child, resolvedPath).finally(() => child.close())) } };
  };
  return visitFolder(root, { path: parent, create: false, use });
}

function checkKind(output: DeclaredOutput, found: "file" | "directory"): void {
  if (output.kind === "any" || output.kind === found) return;
  throw failedPrecondition(`output ${quote(output.declaredPath)} was declared a ${output.kind}, but is a ${found}`);
}
