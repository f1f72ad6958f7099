load("//rules:scala_library.bzl", "scala_library")

scala_library(
    name = "greeting",
    srcs = ["Greeting.scala"],
    visibility = ["//visibility:public"],
)
