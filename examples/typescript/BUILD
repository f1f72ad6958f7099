# Run `npm install` first.
filegroup(
    name = "compiler",
    srcs = glob(
        [
            "node_modules/typescript/lib/lib.*.d.ts",
            "node_modules/typescript/lib/typescript.js",
            "node_modules/typescript/package.json",
        ],
        allow_empty = False,
    ),
    visibility = ["//visibility:public"],
)
