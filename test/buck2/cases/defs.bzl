"""Rules for the cases of buck2.test.ts. `-c case.NAME=VALUE` changes them."""

_OUTPUT_PATHS = read_root_config("case", "output_paths", "output_paths")
_ROUND = read_root_config("case", "round", "")

def _executors(ctx):
    nothing = ConfigurationInfo(constraints = {}, values = {})
    remote = ExecutionPlatformInfo(
        label = ctx.label.raw_target(),
        configuration = nothing,
        executor_config = CommandExecutorConfig(
            remote_enabled = True,
            local_enabled = False,
            remote_output_paths = _OUTPUT_PATHS,
            remote_execution_use_case = "buck2-default",
            remote_execution_properties = {"gpu": "many"} if _ROUND == "unmatched" else {},
            use_bazel_protocol_remote_persistent_workers = True,
        ),
    )
    return [DefaultInfo(), ExecutionPlatformRegistrationInfo(platforms = [remote])]

executors = rule(impl = _executors, attrs = {})

def _script(ctx):
    result = ctx.actions.declare_output("result", dir = ctx.attrs.makes_folder)
    variables = {"IN": cmd_args(ctx.attrs.needs, delimiter = " "), "OUT": result.as_output(), "ROUND": _ROUND}
    ctx.actions.run(["sh", "-ec", ctx.attrs.text], env = variables, category = "script")
    return [DefaultInfo(default_output = result)]

script = rule(
    impl = _script,
    attrs = {"makes_folder": attrs.bool(default = False), "needs": attrs.list(attrs.source(), default = []), "text": attrs.string()},
)

def _script_test(ctx):
    return [DefaultInfo(), ExternalRunnerTestInfo(type = "custom", command = ["sh", "-ec", ctx.attrs.text], run_from_project_root = True, use_project_relative_paths = True)]

script_test = rule(impl = _script_test, attrs = {"text": attrs.string()})

def _program(ctx):
    """Has the scripted worker run JavaScript, which writes to `request.arguments[1]`."""
    result = ctx.actions.declare_output("result", has_content_based_path = ctx.attrs.has_content_based_path)
    words = cmd_args(ctx.attrs.text, result.as_output(), _ROUND)
    request = ctx.actions.write("request", words, has_content_based_path = ctx.attrs.has_content_based_path)
    worker = ctx.attrs.worker[WorkerInfo]
    one_shots = {"cured": cmd_args("false", hidden = worker.exe), "other": cmd_args("false"), "same": worker.exe}
    metadata = {"metadata_env_var": "ACTION_METADATA", "metadata_path": "inputs.json"} if ctx.attrs.has_metadata else {}
    ctx.actions.run(
        cmd_args(request, format = "@{}", hidden = words),
        exe = WorkerRunInfo(worker = worker, exe = one_shots[ctx.attrs.one_shot]),
        category = "program",
        **metadata
    )
    return [DefaultInfo(default_output = result)]

program = rule(
    impl = _program,
    attrs = {
        "has_content_based_path": attrs.bool(default = False),
        "has_metadata": attrs.bool(default = False),
        "one_shot": attrs.string(default = "same"),
        "text": attrs.string(),
        "worker": attrs.exec_dep(default = "root//cases:worker"),
    },
)
