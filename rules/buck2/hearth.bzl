"""Hearth's execution platform and worker helpers for Buck2."""

def _platforms(ctx):
    executor = CommandExecutorConfig(
        local_enabled = False,
        remote_enabled = True,
        use_bazel_protocol_remote_persistent_workers = True,
        remote_execution_properties = ctx.attrs.properties,
        remote_execution_use_case = "buck2-default",
        remote_output_paths = "output_paths",
    )
    constraints = {}
    for target in ctx.attrs.constraints:
        constraints.update(target[ConfigurationInfo].constraints)
    configuration = ConfigurationInfo(constraints = constraints, values = {})
    label = ctx.label.raw_target()
    platform = ExecutionPlatformInfo(label = label, configuration = configuration, executor_config = executor)
    return [
        DefaultInfo(),
        PlatformInfo(label = str(label), configuration = configuration),
        ExecutionPlatformRegistrationInfo(platforms = [platform]),
    ]

def _host_constraints():
    # Buck2's prelude needs a cell named "config". A project with a prelude of its own has none of these targets.
    sections = ["cells", "cell_aliases", "repositories", "repository_aliases"]
    if not any([read_root_config(section, "config") for section in sections]):
        return []
    host = host_info()
    os = "macos" if host.os.is_macos else "windows" if host.os.is_windows else "linux"
    return ["prelude//os:" + os, "prelude//cpu:" + ("arm64" if host.arch.is_aarch64 else "x86_64")]

# Name its target as `execution_platforms` in the [build] section of .buckconfig.
hearth_platform = rule(
    impl = _platforms,
    attrs = {
        # What select() sees of the executors. By default, this machine's system and processor.
        "constraints": attrs.list(attrs.dep(providers = [ConfigurationInfo]), default = _host_constraints()),
        "properties": attrs.dict(attrs.string(), attrs.string(), default = {"OSFamily": "linux"}),
    },
)

def _worker(ctx):
    command = cmd_args(ctx.attrs.command)
    return [
        DefaultInfo(),
        RunInfo(args = command),
        WorkerInfo(exe = command, supports_bazel_remote_persistent_worker_protocol = True),
    ]

# A tool that speaks Bazel's proto worker protocol when it is given --persistent_worker.
# Name each of its files in `command`: Buck2 does not mark them, so that is how Hearth knows them.
persistent_worker = rule(impl = _worker, attrs = {"command": attrs.list(attrs.arg())})

def run_on_worker(ctx, worker, arguments, category):
    """Runs `arguments`, a cmd_args, as one request to `worker`, a dependency on a persistent_worker."""
    flag_file, _ = ctx.actions.write("{}.{}.args".format(ctx.label.name, category), arguments, allow_args = True)
    ctx.actions.run(
        cmd_args(flag_file, format = "@{}", hidden = arguments),
        category = category,
        exe = WorkerRunInfo(worker = worker[WorkerInfo], exe = worker[RunInfo].args),
    )
