import { type ExecuteResponse, hearthV1, pack, type re } from "../reapi/wire/messages.js";

export function addMetadata(response: ExecuteResponse, added: re.ExecutedActionMetadata.$Properties): ExecuteResponse {
  if (!response.result) return response;
  const present = response.result.executionMetadata;
  const auxiliaryMetadata = [...(present?.auxiliaryMetadata ?? []), ...(added.auxiliaryMetadata ?? [])];
  return {
    ...response,
    result: { ...response.result, executionMetadata: { ...present, ...added, auxiliaryMetadata } },
  };
}

export function addWorkerUse(response: ExecuteResponse, use: hearthV1.WorkerUse.$Properties): ExecuteResponse {
  const explanation = use.explanation?.toWellFormed();
  return addMetadata(response, { auxiliaryMetadata: [pack(hearthV1.WorkerUse, { ...use, explanation })] });
}

export function addMessage(response: ExecuteResponse, message: string): ExecuteResponse {
  return { ...response, message: [response.message, message.toWellFormed()].filter(Boolean).join("\n") };
}
