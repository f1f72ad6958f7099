"""Carries out the file operations in operations.json, and prints what each gave, and then the whole tree."""

import ctypes
import errno
import hashlib
import json
import mmap
import os
import stat

libc = ctypes.CDLL(None, use_errno=True)
libc.mmap.restype = ctypes.c_void_p
AT_FDCWD = -100
handles = []


def digest(data):
    return [len(data), hashlib.md5(data).hexdigest()]


def describe(path):
    info = os.lstat(path)
    if stat.S_ISDIR(info.st_mode):
        return oct(info.st_mode)
    return [oct(info.st_mode), info.st_size, info.st_nlink]


def handle(number):
    return handles[number % len(handles)] if handles else -1


def open_file(path, other, number, length):
    flags = [os.O_RDONLY, os.O_RDWR, os.O_RDWR | os.O_CREAT, os.O_RDWR | os.O_CREAT | os.O_TRUNC, os.O_RDWR | os.O_CREAT | os.O_EXCL]
    descriptor = os.open(path, flags[number % len(flags)], 0o666)
    if stat.S_ISDIR(os.fstat(descriptor).st_mode):
        return os.close(descriptor)
    handles.append(descriptor)


def close(path, other, number, length):
    descriptor = handle(number)
    os.close(descriptor)
    handles.remove(descriptor)


def rename_with_flag(path, other, number, length):
    if libc.renameat2(AT_FDCWD, path.encode(), AT_FDCWD, other.encode(), 1 + number % 2):
        raise OSError(ctypes.get_errno(), "renameat2")


def write_mapped(path, other, number, length):
    size = os.fstat(handle(number)).st_size
    if size:
        with mmap.mmap(handle(number), size) as mapped:
            mapped[length % size] = number % 256


def rewrite_unseen(path, other, number, length):
    """Reads through a mapping before it writes, after the file is closed, and then puts the times back."""
    before = os.stat(path)
    if not stat.S_ISREG(before.st_mode) or not before.st_size:
        return
    descriptor = os.open(path, os.O_RDWR)
    address = libc.mmap(None, before.st_size, mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_SHARED, descriptor, 0)
    os.close(descriptor)
    ctypes.memset(address, ctypes.string_at(address, 1)[0] ^ 1, 1)
    libc.munmap(ctypes.c_void_p(address), before.st_size)
    if number % 2:
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def read_by_extents(path, other, number, length):
    """Where holes are may differ between file systems, but skipping them must never skip data."""
    descriptor = handle(number)
    data, position = bytearray(os.fstat(descriptor).st_size), 0
    while position < len(data):
        try:
            start = os.lseek(descriptor, position, os.SEEK_DATA)
        except OSError:
            break
        position = os.lseek(descriptor, start, os.SEEK_HOLE)
        data[start:position] = os.pread(descriptor, position - start, start)
    return digest(data)


def set_time(path, other, number, length):
    os.utime(path, (number, length))
    return os.stat(path).st_mtime


OPERATIONS = {
    "open": open_file,
    "close": close,
    "write": lambda path, other, number, length: os.pwrite(handle(number), bytes([number % 255 + 1]) * length, number),
    "read": lambda path, other, number, length: digest(os.pread(handle(number), length, number)),
    "ftruncate": lambda path, other, number, length: os.ftruncate(handle(number), length),
    "fstat": lambda path, other, number, length: [os.fstat(handle(number))[field] for field in (stat.ST_SIZE, stat.ST_NLINK)],
    "mmap": write_mapped,
    "rewrite": rewrite_unseen,
    "extents": read_by_extents,
    "truncate": lambda path, other, number, length: os.truncate(path, length),
    "mkdir": lambda path, other, number, length: os.mkdir(path),
    "rmdir": lambda path, other, number, length: os.rmdir(path),
    "unlink": lambda path, other, number, length: os.unlink(path),
    "rename": lambda path, other, number, length: os.rename(path, other),
    "rename2": rename_with_flag,
    "link": lambda path, other, number, length: os.link(path, other, follow_symlinks=False),
    "symlink": lambda path, other, number, length: os.symlink(other, path),
    "chmod": lambda path, other, number, length: os.chmod(path, [0o755, 0o700, 0o500, 0o744][number % 4]),
    "utime": set_time,
    "stat": lambda path, other, number, length: describe(path),
    "list": lambda path, other, number, length: sorted(os.listdir(path)),
}

# A virtual directory has no extended attributes, so these two are not for comparing it with a real one.
DEFAULT_ACL = bytes.fromhex("02000000" "01000700ffffffff" "04000000ffffffff" "20000000ffffffff")
OPERATIONS["xattr"] = lambda path, other, number, length: os.setxattr(path, "user.mark", b"1")
OPERATIONS["acl"] = lambda path, other, number, length: os.setxattr(path, "system.posix_acl_default", DEFAULT_ACL)

with open("operations.json") as script:
    steps = json.load(script)
os.chdir("tree")
for name, *arguments in steps:
    try:
        print(name, arguments, OPERATIONS[name](*arguments))
    except OSError as error:
        print(name, arguments, errno.errorcode[error.errno])
for descriptor in handles:
    os.close(descriptor)
for folder, folders, files in sorted(os.walk(".")):
    print(folder, [(name, describe(os.path.join(folder, name))) for name in sorted(folders + files)])
