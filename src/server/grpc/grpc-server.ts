import { Server as NetServer } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { logVerbosity, Server, ServerCredentials, setLogVerbosity } from "@grpc/grpc-js";
import { type Address, formatAddress } from "../../base/address.js";
import { orNothingAfter } from "../../base/async/abort.js";
import { MiB } from "../../base/units.js";
import { MAX_GRPC_MESSAGE_BYTES } from "../../rpc/renewing-channel.js";
import { cannotListen, type Listener, type ListenerOptions } from "../listener.js";
import { OpenCalls } from "../open-calls.js";
import { listenersOf, sendElsewhere } from "./connections.js";
import { serveDiscovery } from "./discovery.js";
import { gate } from "./gate.js";
import { renewConnectionsBeforeResetLimit } from "./reset-budget.js";
import { Router } from "./router.js";

const SHUTDOWN_GRACE_MS = 1000;
const CALLS_ON_THEIR_WAY_MS = 100;

export async function listenGrpc(
  address: Address,
  addServices: (router: Router) => void,
  options: ListenerOptions,
): Promise<Listener> {
  const { tls } = options;
  // grpc-js would print its own account of a failed bind beside ours.
  if (!process.env.GRPC_VERBOSITY) setLogVerbosity(logVerbosity.NONE);
  const calls = new OpenCalls();
  const server = new Server({
    interceptors: [gate(options, calls)],
    // Clients count only payload against the advertised batch limit, so messages can be far larger.
    "grpc.max_receive_message_length": MAX_GRPC_MESSAGE_BYTES,
    "grpc-node.flow_control_window": 2 * MiB,
    // Finds clients that vanished without closing their connection, so that their actions are cancelled.
    "grpc.keepalive_time_ms": 60_000,
    "grpc.enable_channelz": 0,
  });
  const router = new Router(server, options);
  addServices(router);
  const markStopping = serveDiscovery(server, [...router.services]);

  const credentials = tls
    ? ServerCredentials.createSsl(
        tls.clientCa ?? null,
        [{ cert_chain: tls.cert, private_key: tls.key }],
        tls.clientCa !== undefined,
      )
    : ServerCredentials.createInsecure();
  const bind = promisify(server.bindAsync.bind(server));
  const port = await bind(formatAddress(address), credentials).catch((error: unknown) => {
    throw cannotListen(address, "--listen", error);
  });
  renewConnectionsBeforeResetLimit(server);
  return {
    address: { ...address, port },
    calls,
    useTls({ cert, key, clientCa: ca }): void {
      for (const listener of listenersOf(server).keys()) listener.setSecureContext({ cert, key, ca });
    },
    async drain(): Promise<void> {
      markStopping();
      for (const [listener, { sessions }] of listenersOf(server)) {
        // Only the port: newer versions of Node.js would close the sessions too.
        NetServer.prototype.close.call(listener);
        for (const session of sessions) sendElsewhere(session);
      }
      await sleep(CALLS_ON_THEIR_WAY_MS);
      await calls.quietFor(0);
    },
    async close(): Promise<void> {
      markStopping();
      await orNothingAfter(promisify(server.tryShutdown.bind(server))(), SHUTDOWN_GRACE_MS);
      server.forceShutdown();
    },
  };
}
