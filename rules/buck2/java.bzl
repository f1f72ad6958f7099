"""Java rules that compile on a warm remote javac. The prelude's own do not use the remote worker protocol."""

load(":hearth.bzl", "run_on_worker")

def _javac_worker(ctx):
    # The launcher compiles the worker's one source file as it starts, so no action has to.
    command = cmd_args(ctx.attrs.java, ctx.attrs.jvm_flags, ctx.attrs.src)
    return [
        DefaultInfo(),
        RunInfo(args = command),
        WorkerInfo(exe = command, supports_bazel_remote_persistent_worker_protocol = True),
    ]

javac_worker = rule(
    impl = _javac_worker,
    attrs = {
        # Of a JDK 17 or later. One on the executors' PATH is not an input, so a new version rebuilds nothing.
        "java": attrs.arg(default = "java"),
        "jvm_flags": attrs.list(attrs.string(), default = ["-XX:+UseSerialGC"]),
        # JavacWorker.java.
        "src": attrs.source(),
    },
)

def _itself(jar):
    return jar

Jars = transitive_set(args_projections = {"classpath": _itself})

JavaInfo = provider(fields = ["jars"])

def _compile(ctx):
    """Gives the target's jar, and the set of it and all that it depends on."""
    jar = ctx.actions.declare_output(ctx.label.name + ".jar")
    deps = [dep[JavaInfo].jars for dep in ctx.attrs.deps]
    classpath = ctx.actions.tset(Jars, children = deps).project_as_args("classpath")
    arguments = cmd_args(
        jar.as_output(),
        cmd_args(classpath, format = "--jar={}"),
        cmd_args(ctx.attrs.srcs, format = "--source-file={}"),
        ctx.attrs.javacopts,
    )
    run_on_worker(ctx, ctx.attrs.compiler, arguments, category = "javac")
    return jar, ctx.actions.tset(Jars, value = jar, children = deps)

def _java_library(ctx):
    jar, jars = _compile(ctx)
    return [DefaultInfo(default_output = jar), JavaInfo(jars = jars)]

def _java_binary(ctx):
    jar, jars = _compile(ctx)
    classpath = cmd_args(jars.project_as_args("classpath"), delimiter = ":")
    return [DefaultInfo(default_output = jar), RunInfo(args = cmd_args("java", "-cp", classpath, ctx.attrs.main_class))]

def _java_import(ctx):
    jars = ctx.actions.tset(Jars, value = ctx.attrs.jar, children = [dep[JavaInfo].jars for dep in ctx.attrs.deps])
    return [DefaultInfo(default_output = ctx.attrs.jar), JavaInfo(jars = jars)]

_DEPS = {"deps": attrs.list(attrs.dep(providers = [JavaInfo]), default = [])}

_SOURCES = _DEPS | {
    "compiler": attrs.exec_dep(providers = [WorkerInfo], default = "root//:javac"),
    "javacopts": attrs.list(attrs.string(), default = []),
    "srcs": attrs.list(attrs.source(), default = []),
}

java_library = rule(impl = _java_library, attrs = _SOURCES)

java_binary = rule(impl = _java_binary, attrs = _SOURCES | {"main_class": attrs.string()})

java_import = rule(impl = _java_import, attrs = _DEPS | {"jar": attrs.source()})
