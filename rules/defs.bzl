"""Declares once how a tool works as a persistent worker, for Bazel's local workers and for Hearth's."""

_EXEC_GROUP = "hearth_worker"

def persistent_worker(mnemonic, protocol = "proto", multiplex = False, cancellation = False):
    """Describes a worker tool.

    Bazel keeps execution requirements to itself, and takes platform properties only from platforms
    and targets. So the result has a part for the rule, for its action and for its targets.

    Args:
      mnemonic: The mnemonic of the tool's actions.
      protocol: "proto" or "json".
      multiplex: The tool takes several requests at once, and honours `sandbox_dir`.
      cancellation: The tool understands cancel requests.

    Returns:
      A struct of:
        exec_groups: Pass it to `rule()`.
        run(ctx, arguments, startup_arguments, **kwargs): Use it in place of `ctx.actions.run`.
          `arguments` is a list of strings and Files, or one `Args`; it becomes the request.
        target(rule, **kwargs): Calls the rule with the platform properties added.
    """
    if protocol not in ("proto", "json"):
        fail("protocol is %r, but must be \"proto\" or \"json\"" % protocol)

    # Hearth's platform properties have the names of Bazel's execution requirements.
    requirements = {"requires-worker-protocol": protocol, "supports-workers": "1"}
    if multiplex:
        requirements["supports-multiplex-workers"] = "1"
        requirements["supports-multiplex-sandboxing"] = "1"
    if cancellation:
        requirements["supports-worker-cancellation"] = "1"

    def run(ctx, arguments, startup_arguments = [], execution_requirements = {}, **kwargs):
        request = arguments if type(arguments) == "Args" else ctx.actions.args().add_all(arguments)
        request.use_param_file("@%s", use_always = True)
        request.set_param_file_format("multiline")
        ctx.actions.run(
            mnemonic = mnemonic,
            arguments = startup_arguments + [request],
            execution_requirements = requirements | execution_requirements,
            exec_group = _EXEC_GROUP,
            **kwargs
        )

    def target(rule, exec_properties = {}, **kwargs):
        # Scoped to the group, so that the target's other actions are not taken for worker actions.
        scoped = {"%s.%s" % (_EXEC_GROUP, name): value for name, value in requirements.items()}
        rule(exec_properties = scoped | exec_properties, **kwargs)

    return struct(exec_groups = {_EXEC_GROUP: exec_group()}, run = run, target = target)
