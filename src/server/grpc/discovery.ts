import { readdirSync } from "node:fs";
import { fileURLToPath } from "node:url";
import type { Server } from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import { ReflectionService } from "@grpc/reflection";
import { HealthImplementation, protoPath as healthProto } from "grpc-health-check";

const PROTOS = fileURLToPath(new URL("../../../protos", import.meta.url));
const HEALTH_SERVICE = "grpc.health.v1.Health";

/** Serves gRPC health checking and reflection for these services. Gives a function that marks them as stopping. */
export function serveDiscovery(server: Server, services: readonly string[]): () => void {
  const names = ["", ...services];
  const health = new HealthImplementation(Object.fromEntries(names.map((name) => [name, "SERVING"])));
  health.addToServer(server);

  const files = readdirSync(PROTOS, { recursive: true, encoding: "utf8" }).filter((name) => name.endsWith(".proto"));
  const definitions = loadSync([...files, healthProto], { includeDirs: [PROTOS], keepCase: true });
  new ReflectionService(definitions, { services: [...services, HEALTH_SERVICE] }).addToServer(server);

  return () => {
    for (const name of names) health.setStatus(name, "NOT_SERVING");
  };
}
