import type { Server } from "@grpc/grpc-js";
import { HealthImplementation } from "grpc-health-check";
import { serveReflection } from "./reflection.js";

const HEALTH_SERVICE = "grpc.health.v1.Health";

/** Serves gRPC health checking and reflection for these services. Gives a function that marks them as stopping. */
export function serveDiscovery(server: Server, services: readonly string[]): () => void {
  const names = ["", ...services];
  const health = new HealthImplementation(Object.fromEntries(names.map((name) => [name, "SERVING"])));
  health.addToServer(server);
  serveReflection(server, [...services, HEALTH_SERVICE]);
  return () => {
    for (const name of names) health.setStatus(name, "NOT_SERVING");
  };
}
