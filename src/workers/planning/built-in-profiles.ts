import type { WorkerProfile } from "./worker-settings.js";

/** Matched by command, since a rule may give any tool any mnemonic. */
export const BUILT_IN_PROFILES: readonly WorkerProfile[] = [
  // Not `multiplex`: JavaBuilder then writes its sandbox_dir into the .jdeps and manifest outputs.
  { command: "/JavaBuilder_deploy.jar", protocol: "proto", cancellation: true, sharedDirectory: true },
  ...[
    "/VanillaJavaBuilder_deploy.jar",
    "/src/main/kotlin/build",
    "/rulesscala/scalac/scalac",
    "/android/desugar/Desugar",
    "/tools/android/desugar_java8",
    "/tools/android/d8_dexbuilder",
    "/android/ResourceProcessorBusyBox",
  ].map((command): WorkerProfile => ({ command, protocol: "proto" })),
];
