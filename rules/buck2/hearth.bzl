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
    configuration = ConfigurationInfo(constraints = {}, values = {})
    label = ctx.label.raw_target()
    platform = ExecutionPlatformInfo(label = label, configuration = configuration, executor_config = executor)
    return [
        DefaultInfo(),
        PlatformInfo(label = str(label), configuration = configuration),
        ExecutionPlatformRegistrationInfo(platforms = [platform]),
    ]

# Name its target as `execution_platforms` in the [build] section of .buckconfig.
hearth_platform = rule(
    impl = _platforms,
    attrs = {"properties": attrs.dict(attrs.string(), attrs.string(), default = {"OSFamily": "linux"})},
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
