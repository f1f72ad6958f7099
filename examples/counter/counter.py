#!/usr/bin/env python3
"""The smallest JSON worker. It writes how many requests it has served, which a real tool must never do."""

import json
import sys
from pathlib import Path


def work(arguments: list[str], count: int) -> None:
    Path(arguments[0]).write_text(f"{count}\n")


if "--persistent_worker" in sys.argv:
    for count, line in enumerate(sys.stdin, start=1):
        work(json.loads(line)["arguments"], count)
        print(json.dumps({"exitCode": 0}), flush=True)
else:
    work(Path(sys.argv[1].removeprefix("@")).read_text().splitlines(), 1)
