load("//rules:ts_library.bzl", "ts_library")

ts_library(
    name = "shapes",
    srcs = ["rectangle.ts"],
    visibility = ["//app:__pkg__"],
)
