import type { WorkerProfile } from "./worker-settings.js";

/** Matched by command, since a rule may give any tool any mnemonic. */
export const BUILT_IN_PROFILES: readonly WorkerProfile[] = [
  {
    command: "/JavaBuilder_deploy.jar",
    protocol: "proto",
    cancellation: true,
    multiplex: true,
    // An annotation processor or javac plugin may open files by paths from the working directory.
    noMultiplexWith: ["--processors", "--processorpath"],
  },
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
