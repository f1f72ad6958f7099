import { randomUUID } from "node:crypto";
import PQueue from "p-queue";
import { type Digest, parseDigest, toWire } from "../../reapi/digest.js";
import { Code, HearthError } from "../../reapi/errors.js";
import type { CallOptions, GrpcClient } from "../../reapi/grpc-client.js";
import type { ActionId } from "../../reapi/job.js";
import { Outbox } from "../../reapi/link.js";
import { type ExecuteResponse, encode, hearthV1, re, unpack } from "../../reapi/messages.js";
import { Methods, REQUEST_METADATA_HEADER } from "../../reapi/methods.js";
import { statusOf } from "../../reapi/status.js";
import { TRANSFER_CONCURRENCY } from "./transfer.js";

export async function execute(client: GrpcClient, action: ActionId): Promise<ExecuteResponse> {
  for await (const { response } of client.serverStream(Methods.execute, requestOf(action), asNewBuild())) {
    const finished = response && unpack(re.ExecuteResponse, [response]);
    if (finished) return finished;
  }
  throw noResult(client);
}

export async function executeLazily(
  client: GrpcClient,
  action: ActionId,
  { supply, print }: { supply(digest: Digest): Promise<void>; print(output: hearthV1.ConsoleOutput): void },
): Promise<ExecuteResponse> {
  const [outbox, uploads] = [
    new Outbox<hearthV1.FromLazyClient.$Properties>(),
    new PQueue({ concurrency: TRANSFER_CONCURRENCY }),
  ];
  outbox.send({ execute: requestOf(action) });
  for await (const { want, console: output, response } of client.duplex(Methods.executeLazily, outbox, asNewBuild())) {
    if (response) return response;
    if (output) print(new hearthV1.ConsoleOutput(output));
    if (!want) continue;
    void uploads
      .add(() => supply(parseDigest(want.digest, action.actionDigest.fn, "a wanted blob")))
      .then(() => undefined, statusOf)
      .then((status) => outbox.send({ supplied: { id: want.id, status } }));
  }
  throw noResult(client);
}

function requestOf({ instanceName, actionDigest }: ActionId): re.ExecuteRequest.$Properties {
  return { instanceName, actionDigest: toWire(actionDigest) };
}

function asNewBuild(): CallOptions {
  const metadata = encode(re.RequestMetadata, { toolInvocationId: randomUUID(), actionMnemonic: "Run" });
  return { headers: { [REQUEST_METADATA_HEADER]: metadata } };
}

function noResult({ url }: GrpcClient): HearthError {
  return new HearthError(Code.UNAVAILABLE, `${url} ended the call without a result`);
}
