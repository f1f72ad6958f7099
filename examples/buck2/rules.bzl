load(":hearth.bzl", "run_on_worker")

def _source_file(ctx):
    return [DefaultInfo(default_output = ctx.attrs.src)]

source_file = rule(impl = _source_file, attrs = {"src": attrs.source()})

def _shout(ctx):
    output = ctx.actions.declare_output(ctx.label.name + ".txt")
    run_on_worker(ctx, ctx.attrs._worker, cmd_args(output.as_output(), ctx.attrs.text), category = "shout")
    return [DefaultInfo(default_output = output)]

shout = rule(
    impl = _shout,
    attrs = {
        "text": attrs.string(),
        "_worker": attrs.exec_dep(default = "root//:worker"),
    },
)
