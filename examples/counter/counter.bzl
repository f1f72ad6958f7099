"""A rule whose output is the number of requests that its worker has served."""

load("@hearth//:defs.bzl", "persistent_worker")

_COUNTER = persistent_worker(mnemonic = "Count", protocol = "json")

def _count_impl(ctx):
    output = ctx.actions.declare_file(ctx.label.name + ".txt")
    _COUNTER.run(
        ctx,
        executable = ctx.file._tool,
        arguments = [output],
        inputs = ctx.files.after,
        outputs = [output],
    )
    return DefaultInfo(files = depset([output]))

_count = rule(
    implementation = _count_impl,
    exec_groups = _COUNTER.exec_groups,
    attrs = {
        "after": attr.label_list(),
        "_tool": attr.label(default = "counter.py", allow_single_file = True),
    },
)

def count(**kwargs):
    _COUNTER.target(_count, **kwargs)
