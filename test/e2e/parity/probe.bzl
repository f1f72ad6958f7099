"""A rule that runs the probes in a worker."""

def _worker_probe(ctx):
    report = ctx.actions.declare_file(ctx.label.name + ".json")
    folder = ctx.actions.declare_directory(ctx.label.name + ".folder")
    mapped = ctx.actions.declare_file(ctx.label.name + ".mapped")
    link = ctx.actions.declare_symlink(ctx.label.name + ".link")
    ctx.actions.symlink(output = link, target_path = "somewhere/else")
    tree = ctx.actions.declare_directory(ctx.label.name + ".tree")
    ctx.actions.run_shell(outputs = [tree], command = "mkdir -p $1/d; echo in > $1/d/file", arguments = [tree.path])

    args = ctx.actions.args().add_all([report, ctx.file.src, folder, mapped], expand_directories = False)
    args.add_all(["", "two words", "@@escaped", "@repo//label"])
    args.set_param_file_format("multiline").use_param_file("@%s", use_always = True)
    ctx.actions.run(
        executable = ctx.file.tool,
        tools = [ctx.file.tool, ctx.file.library],
        arguments = ["--start-up-flag", args],
        inputs = [ctx.file.src, link, tree],
        outputs = [report, folder, mapped],
        mnemonic = "Probe",
        use_default_shell_env = True,
        execution_requirements = {"supports-workers": "1", "requires-worker-protocol": "json"},
    )
    return [DefaultInfo(files = depset([report, folder, mapped]))]

worker_probe = rule(
    implementation = _worker_probe,
    attrs = {name: attr.label(allow_single_file = True) for name in ["src", "tool", "library"]},
)
