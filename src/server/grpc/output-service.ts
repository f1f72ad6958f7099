import { Code, invalidArgument, quote } from "../../base/errors.js";
import type { OutputPath } from "../../output-service/output-path.js";
import type { OutputPaths } from "../../output-service/output-paths.js";
import { isPlainPath } from "../../output-service/state-files.js";
import { parseDigest, toWire } from "../../reapi/digest.js";
import { digestFunctionOf, SHA256 } from "../../reapi/digest-function.js";
import { type outputService, outputServiceRev2, pack, unpack } from "../../reapi/wire/messages.js";
import { Methods } from "../../reapi/wire/methods.js";
import { fromRawName } from "../../virtual-fs/raw-name.js";
import type { Router } from "./router.js";

const { StartBuildArgs, FileArtifactLocator } = outputServiceRev2;
const PROTOCOL_VERSION = 1;

export function serveOutputs(router: Router, paths: OutputPaths, mountPoint: string): void {
  router.unary(Methods.startBuild, async ({ version, outputBaseId, buildId, args, outputPathPrefix }) => {
    if (version !== PROTOCOL_VERSION)
      throw invalidArgument(`Hearth speaks version ${PROTOCOL_VERSION} of this protocol, not ${version}`);
    if (!outputPathPrefix)
      throw invalidArgument(`add --experimental_remote_output_service_output_path_prefix=${mountPoint}`);
    const { instanceName, digestFunction } = unpack(StartBuildArgs, args && [args]) ?? new StartBuildArgs();
    const fn = digestFunctionOf(digestFunction, SHA256.emptyHash);
    await paths.startBuild({ outputBase: outputBaseId, id: buildId, instanceName, fn });
    // Without initial contents Bazel checks every output, which BatchStat makes cheap.
    return { outputPathSuffix: outputBaseId };
  });

  router.unary(Methods.stageArtifacts, async ({ buildId, artifacts }) => {
    const outputPath = paths.ofBuild(buildId);
    const files = artifacts.map(({ path, locator }) => {
      if (!path || !isPlainPath(path)) throw invalidArgument(`${quote(path ?? "")} is not a path below bazel-out`);
      return {
        path,
        digest: parseDigest(
          unpack(FileArtifactLocator, locator && [locator])?.digest,
          outputPath.backing.fn,
          quote(path),
        ),
      };
    });
    const absent = {
      code: Code.NOT_FOUND,
      message: "the output service's server does not have it. Check its --server.",
    };
    return { responses: (await outputPath.stage(files)).map((exists) => ({ status: exists ? {} : absent })) };
  });

  router.unary(Methods.batchStat, async ({ buildId, paths: asked }) => {
    const outputPath = paths.ofBuild(buildId);
    return { responses: (await outputPath.stat(asked)).map((entry) => ({ stat: statOf(entry, outputPath) })) };
  });

  router.unary(Methods.finalizeArtifacts, async () => ({}));
  router.unary(Methods.finalizeBuild, ({ buildId }) => paths.finishBuild(buildId).then(() => ({})));
  router.unary(Methods.cleanOutputPath, ({ outputBaseId }) => paths.clean(outputBaseId).then(() => ({})));
}

function statOf(
  entry: Awaited<ReturnType<OutputPath["stat"]>>[number],
  outputPath: OutputPath,
): outputService.BatchStatResponse.Stat.$Properties | undefined {
  if (typeof entry === "string") return entry === "absent" ? undefined : {};
  if (entry.kind === "directory") return { directory: {} };
  if (entry.kind === "symlink") return { symlink: { target: fromRawName(entry.target) } };
  const digest = entry.kind === "file" ? outputPath.digestOf(entry.blob) : undefined;
  return { file: { locator: digest && pack(FileArtifactLocator, { digest: toWire(digest) }) } };
}
