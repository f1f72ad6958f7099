#!/usr/bin/python3 -B
"""Runs the probes as a genrule's command, as a test, or as a worker."""

import json
import os
import sys

sys.path.insert(0, os.path.dirname(__file__))
import probes


def report(path, source, **more):
    with open(path, "w") as file:
        json.dump({**probes.run_all(source), **more}, file)


def make_outputs(folder, mapped):
    probes.write_through_mapping(mapped)
    os.makedirs(f"{folder}/deep/er", exist_ok=True)
    probes.write_through_mapping(f"{folder}/deep/er/mapped")
    os.link(f"{folder}/deep/er/mapped", f"{folder}/hard link")
    os.symlink("deep/er/mapped", f"{folder}/link")
    with open(f"{folder}/sparse", "wb") as file:
        file.truncate(100_000)


def serve():
    for line in sys.stdin:
        request = json.loads(line)
        path, source, folder, mapped = request["arguments"][:4]
        inputs = sorted(request.pop("inputs"), key=lambda item: item["path"])
        request = {"requestId": 0, **request, "inputs": inputs}
        report(path, source, start_up=sys.argv[1:], request=request, worker_stderr_kind=probes.kind(os.fstat(2)))
        make_outputs(folder, mapped)
        print(json.dumps({"output": "from the worker\t"}), flush=True)


if "--persistent_worker" in sys.argv:
    serve()
else:
    path, source = sys.argv[1:]
    stdin = [sys.stdin.read(), probes.read("/dev/stdin").decode()]
    report(os.path.join(os.environ.get("TEST_UNDECLARED_OUTPUTS_DIR", ""), path), source, stdin=stdin, stderr_kind=probes.kind(os.fstat(2)))
