load("//rules:ts_library.bzl", "ts_library")

ts_library(
    name = "app",
    srcs = ["main.ts"],
    deps = ["//shapes"],
)
