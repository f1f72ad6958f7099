"""Prints, as JSON, all that a tool can rely on about each node of the folder "tree"."""

import json
import os
import stat


def attributes(path):
    try:
        return [name for name in os.listxattr(path, follow_symlinks=False) if not name.startswith("security.")]
    except OSError:
        return []


def visit(path, nodes):
    info = os.lstat(path)
    mode = f"{stat.S_IMODE(info.st_mode):o}"
    names = sorted(os.listdir(path)) if stat.S_ISDIR(info.st_mode) else None
    if names is not None:
        shown = f"directory {mode}"
    elif stat.S_ISLNK(info.st_mode):
        shown = f"symlink {os.readlink(path)}"
    else:
        with open(path, encoding="latin1") as file:
            shown = f"file {mode} {file.read()}"
    nodes[path] = {
        "shown": shown,
        "names": names,
        "mtime": str(info.st_mtime_ns),
        "isOwn": (info.st_uid, info.st_gid) == (os.getuid(), os.getgid()),
        "isOnlyLink": names is not None or info.st_nlink == 1,
        "attributes": attributes(path),
    }
    for name in names or []:
        visit(f"{path}/{name}", nodes)
    return nodes


print(json.dumps(visit("tree", {})))
