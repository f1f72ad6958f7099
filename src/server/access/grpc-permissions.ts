import { instanceOfResource } from "../../reapi/resource-name.js";
import { Methods } from "../../reapi/wire/methods.js";
import type { Caller, Permission } from "./caller.js";

type Check = (caller: Caller, instanceName: string) => void;

const on =
  (permission: Permission): Check =>
  (caller, instanceName) =>
    caller.require(permission, instanceName);
const onBlobs =
  (permission: "read" | "upload"): Check =>
  (caller, instanceName) =>
    caller.requireForBlobs(permission, instanceName);
const everywhere =
  (permission: Permission): Check =>
  (caller) =>
    caller.require(permission);

/** Its type makes a method without a rule a compile error. */
const CHECKS: Readonly<Record<keyof typeof Methods, Check>> = {
  getCapabilities: on("connect"),
  findMissingBlobs: onBlobs("read"),
  batchUpdateBlobs: onBlobs("upload"),
  batchReadBlobs: onBlobs("read"),
  getTree: onBlobs("read"),
  splitBlob: on("read"),
  spliceBlob: on("upload"),
  read: onBlobs("read"),
  write: onBlobs("upload"),
  queryWriteStatus: onBlobs("upload"),
  getActionResult: on("read"),
  updateActionResult: on("write"),
  execute: on("execute"),
  executeLazily: on("execute"),
  listCandidates: on("read"),
  waitExecution: on("execute"),
  getOperation: on("execute"),
  cancelOperation: on("execute"),
  // An operation's name is what lets a client cancel it.
  listOperations: on("admin"),
  join: (caller) => caller.requireSomewhere("executor"),
  createBotSession: on("executor"),
  updateBotSession: on("executor"),
  publishLifecycleEvent: on("upload"),
  publishBuildEvents: on("upload"),
  logCompletedActions: everywhere("admin"),
  cleanOutputPath: everywhere("admin"),
  startBuild: everywhere("admin"),
  stageArtifacts: everywhere("admin"),
  finalizeArtifacts: everywhere("admin"),
  finalizeBuild: everywhere("admin"),
  batchStat: everywhere("admin"),
  getFarmStatus: everywhere("admin"),
  getCacheStats: everywhere("admin"),
  verifyCache: everywhere("admin"),
  listPools: everywhere("admin"),
  readLogs: everywhere("admin"),
  stopPool: everywhere("admin"),
};

const CHECK_OF_PATH = new Map(
  Object.entries(Methods).map(([name, { path }]) => [path, CHECKS[name as keyof typeof Methods]]),
);

/** `request` is a call's first message. */
export function authorize(caller: Caller, path: string, request: unknown): void {
  const { instanceName, parent, projectId, resourceName, name } = ((request as { execute?: object }).execute ??
    request) as Partial<Record<string, string>>;
  const resource = (resourceName ?? name ?? "").replace(/(^|\/)botSessions\/[^/]*$/, "");
  (CHECK_OF_PATH.get(path) ?? everywhere("admin"))(
    caller,
    instanceName ?? parent ?? projectId ?? instanceOfResource(resource),
  );
}
