"""Compiles TypeScript to JavaScript and declarations on a persistent worker."""

load("@hearth//:defs.bzl", "persistent_worker")

_TSC = persistent_worker(mnemonic = "TsCompile", protocol = "json")

_TypesInfo = provider("What dependents compile against.", fields = ["declarations"])

def _ts_library_impl(ctx):
    stems = [source.basename.removesuffix(".ts") for source in ctx.files.srcs]
    scripts = [ctx.actions.declare_file(stem + ".js") for stem in stems]
    declarations = [ctx.actions.declare_file(stem + ".d.ts") for stem in stems]
    inherited = [dep[_TypesInfo].declarations for dep in ctx.attr.deps]
    _TSC.run(
        ctx,
        executable = ctx.file._worker,
        tools = ctx.files._compiler,
        arguments = [ctx.bin_dir.path] + ctx.files.srcs,
        inputs = depset(ctx.files.srcs, transitive = inherited),
        outputs = scripts + declarations,
        # To find node.
        use_default_shell_env = True,
    )
    return [
        DefaultInfo(files = depset(scripts, transitive = [dep.files for dep in ctx.attr.deps])),
        _TypesInfo(declarations = depset(declarations, transitive = inherited)),
    ]

_ts_library = rule(
    implementation = _ts_library_impl,
    exec_groups = _TSC.exec_groups,
    attrs = {
        "srcs": attr.label_list(allow_files = [".ts"], doc = "Files directly in the package."),
        "deps": attr.label_list(providers = [_TypesInfo]),
        "_compiler": attr.label(default = "//:compiler"),
        "_worker": attr.label(default = "worker.cjs", allow_single_file = True),
    },
)

def ts_library(**kwargs):
    _TSC.target(_ts_library, **kwargs)
