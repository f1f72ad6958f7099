package(default_visibility = ["//visibility:public"])

exports_files(["defs.bzl"])

# For --extra_execution_platforms. Hearth refuses these actions on any other kind of executor.
[
    platform(
        name = "linux_" + cpu,
        constraint_values = [
            "@platforms//os:linux",
            "@platforms//cpu:" + cpu,
        ],
        exec_properties = {
            "ISA": isa,
            "OSFamily": "linux",
        },
    )
    for cpu, isa in {
        "arm64": "arm-a64",
        "x86_64": "x86-64",
    }.items()
]
