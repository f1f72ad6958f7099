load("//rules:kotlin_library.bzl", "kotlin_library")

kotlin_library(
    name = "greeting",
    srcs = ["Greeting.kt"],
    visibility = ["//visibility:public"],
)
