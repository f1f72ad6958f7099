java_binary(
    name = "app",
    srcs = ["Main.java"],
    main_class = "app.Main",
    deps = ["//greeting"],
)
