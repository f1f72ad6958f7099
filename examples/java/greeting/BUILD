java_library(
    name = "greeting",
    srcs = ["Greeting.java"],
    visibility = ["//app:__pkg__"],
)
