import { readdirSync } from "node:fs";
import { createRequire } from "node:module";
import { fileURLToPath } from "node:url";
import type { handleBidiStreamingCall, MethodDefinition, Server, ServerDuplexStream } from "@grpc/grpc-js";
import { protoPath as healthProto } from "grpc-health-check";

const require = createRequire(import.meta.url);
const PROTOS = fileURLToPath(new URL("../../../protos", import.meta.url));
const PATHS = ["v1", "v1alpha"].map((version) => `/grpc.reflection.${version}.ServerReflection/ServerReflectionInfo`);

type Served = MethodDefinition<unknown, unknown> & { readonly handle: handleBidiStreamingCall<unknown, unknown> };

/** The definitions are parsed at the first call. That would take a quarter of every start, and few servers get one. */
export function serveReflection(server: Server, services: readonly string[]): void {
  let methods: ReadonlyMap<string, Served> | undefined;
  for (const path of PATHS) {
    const served = (): Served => {
      methods ??= loadReflection(services);
      return methods.get(path) as Served;
    };
    server.register(
      path,
      (call: ServerDuplexStream<unknown, unknown>) => served().handle(call),
      (response) => served().responseSerialize(response),
      (bytes) => served().requestDeserialize(bytes),
      "bidi",
    );
  }
}

function loadReflection(services: readonly string[]): Map<string, Served> {
  const { loadSync } = require("@grpc/proto-loader") as typeof import("@grpc/proto-loader");
  const { ReflectionService } = require("@grpc/reflection") as typeof import("@grpc/reflection");
  const files = readdirSync(PROTOS, { recursive: true, encoding: "utf8" }).filter((name) => name.endsWith(".proto"));
  const definitions = loadSync([...files, healthProto], { includeDirs: [PROTOS], keepCase: true });
  const methods = new Map<string, Served>();
  new ReflectionService(definitions, { services: [...services] }).addToServer({
    addService(service, handlers): void {
      for (const [name, method] of Object.entries(service))
        methods.set(method.path, { ...method, handle: handlers[name] as Served["handle"] });
    },
  });
  return methods;
}
