import { invalidArgument, quote } from "../../../base/errors.js";
import { MiB } from "../../../base/units.js";
import { toWire } from "../../../reapi/digest.js";
import { instanceOfResource } from "../../../reapi/resource-name.js";
import { type longrunning, pack, re } from "../../../reapi/wire/messages.js";
import { Methods } from "../../../reapi/wire/methods.js";
import type { OperationState, Operations } from "../../../scheduler/tasks/operations.js";
import type { Router } from "../router.js";

const DEFAULT_PAGE_SIZE = 100;
const MAX_PAGE_SIZE = 1000;
const MAX_PAGE_BYTES = MiB;

export function serveOperations(router: Router, table: Operations): void {
  router.unary(Methods.getOperation, async ({ name }) => toOperationMessage(await table.get(name)));

  router.unary(Methods.cancelOperation, async ({ name }) => {
    await table.cancel(name);
    return {};
  });

  router.unary(Methods.listOperations, async ({ name, filter, pageSize, pageToken }) => {
    if (filter !== "") throw invalidArgument(`filter ${quote(filter)} is not supported. Leave it empty.`);
    const limit = pageSize > 0 ? Math.min(pageSize, MAX_PAGE_SIZE) : DEFAULT_PAGE_SIZE;
    // Clients name the collection as INSTANCE or as INSTANCE/operations.
    const instanceName = instanceOfResource(name);
    const states = await table.list({ instanceName, after: pageToken, limit: limit + 1 });

    const operations: longrunning.Operation.$Properties[] = [];
    let bytes = 0;
    for (const message of states.slice(0, limit).map(toOperationMessage)) {
      bytes += message.response?.value?.length ?? 0;
      if (bytes > MAX_PAGE_BYTES && operations.length > 0) break;
      operations.push(message);
    }
    return { operations, nextPageToken: states.length > operations.length ? operations.at(-1)?.name : "" };
  });
}

export function toOperationMessage({
  name,
  stage,
  actionDigest,
  response,
}: OperationState): longrunning.Operation.$Properties {
  const metadata = { stage, actionDigest: toWire(actionDigest), digestFunction: actionDigest.fn.wireValue };
  return {
    name,
    metadata: pack(re.ExecuteOperationMetadata, metadata),
    done: response !== undefined,
    response: response && pack(re.ExecuteResponse, response),
  };
}
