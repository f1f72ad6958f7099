import { once } from "node:events";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import type { Address } from "../../reapi/address.js";
import { cannotListen, type Listener } from "../listener.js";

export async function listenHttp(address: Address, isReady: () => boolean): Promise<Listener> {
  const server = createServer((request, response) => respond(request, response, isReady()));
  await once(server.listen(address.port, address.host), "listening").catch((error: unknown) => {
    throw cannotListen(address, "--http", error);
  });
  return {
    address: { ...address, port: (server.address() as AddressInfo).port },
    async close(): Promise<void> {
      server.close().closeAllConnections();
      await once(server, "close");
    },
  };
}

function respond(request: IncomingMessage, response: ServerResponse, ready: boolean): void {
  const send = (status: number, text: string): void => {
    response.writeHead(status, { "content-type": "text/plain; charset=utf-8" }).end(`${text}\n`);
  };
  if (request.url?.split("?")[0] !== "/healthz") send(404, "not found");
  else if (ready) send(200, "ok");
  else send(503, "not ready");
}
