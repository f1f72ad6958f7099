"""Looks at what a build tool can depend on. Each probe's answer holds nothing that differs from run to run."""

import ctypes
import errno
import fcntl
import grp
import mmap
import multiprocessing
import os
import pwd
import resource
import signal
import socket
import stat
import subprocess
import tempfile
import time

libc = ctypes.CDLL(None, use_errno=True)
libc.mmap.restype = ctypes.c_void_p
PROBES = {}


def probe(function):
    PROBES[function.__name__] = function


def attempt(function, *arguments):
    try:
        return function(*arguments)
    except socket.gaierror as error:
        return error.strerror
    except OSError as error:
        return errno.errorcode[error.errno]


def run_all(source):
    """`source` is an input. The probes make their files in a new folder beside the outputs."""
    global INPUT, OWN
    INPUT = source
    with tempfile.TemporaryDirectory(dir=".") as OWN:
        return {name: attempt(function) for name, function in PROBES.items()}


def new_file(name, content=b"12345"):
    path = os.path.join(OWN, name)
    with open(path, "wb") as file:
        file.write(content)
    return path


def read(path, size=-1):
    with open(path, "rb") as file:
        return file.read(size)


def kind(info):
    return stat.filemode(info.st_mode)[0]


def shell(script):
    ran = subprocess.run(["sh", "-c", script], stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=60)
    return [ran.returncode, ran.stdout]


def status_field(name):
    return dict(line.split(":\t", 1) for line in read("/proc/self/status").decode().splitlines())[name]


def is_writable(folder):
    with tempfile.TemporaryFile(dir=folder):
        return True


def in_child(function):
    return os.waitstatus_to_exitcode(os.waitpid(os.fork() or os._exit(int(attempt(function) is not None)), 0)[1])


# Standard streams


@probe
def terminals():
    return [os.isatty(descriptor) for descriptor in range(3)]


@probe
def stdout_kind():
    return kind(os.fstat(1))


@probe
def streams_block():
    return [os.get_blocking(descriptor) for descriptor in range(3)]


@probe
def stderr_opens_again():
    return os.close(os.open("/dev/stderr", os.O_WRONLY | os.O_APPEND))


@probe
def inherited_descriptors():
    return [descriptor for descriptor in range(3, 256) if attempt(os.get_inheritable, descriptor) is True]


# Signals and processes


@probe
def signals_blocked_or_ignored():
    # A local worker inherits the ignored SIGHUP of Bazel's server, and Python ignores SIGPIPE and SIGXFSZ itself.
    masks = shell("grep -E '^Sig(Blk|Ign)' /proc/self/status | cut -f2")[1].split()
    return [int(mask, 16) & 0x7FFF_FFFE for mask in masks]


@probe
def group_has_a_live_leader():
    return os.getpgid(os.getpgrp()) == os.getpgrp()


@probe
def group_can_be_signalled():
    return os.killpg(os.getpgrp(), signal.SIGWINCH)


@probe
def child_can_lead_a_session():
    return in_child(os.setsid)


@probe
def death_by_signal():
    return [shell(f"kill -{name} $$")[0] for name in ["INT", "PIPE", "TERM", "SEGV"]]


@probe
def orphans_are_collected():
    orphan = int(shell("sleep 0.05 > /dev/null 2>&1 & echo $!")[1])
    for _ in range(1000):
        os.kill(orphan, 0)
        time.sleep(0.01)


@probe
def umask_and_priority():
    return [status_field("Umask"), os.nice(0)]


@probe
def resource_limits():
    return {name: resource.getrlimit(getattr(resource, name)) for name in dir(resource) if name.startswith("RLIMIT_")}


@probe
def lock_limit():
    return resource.getrlimit(10)


@probe
def sandbox_of_its_own():
    return [shell("unshare -Urpf --mount-proc echo in"), shell("bwrap --unshare-all --ro-bind / / --proc /proc --dev /dev echo in")]


@probe
def traces_its_child():
    return in_child(lambda: libc.ptrace(0, 0, 0, 0) or None)


# Users and homes


@probe
def user_is_known():
    return [os.getuid() != 0, os.getuid() == os.geteuid(), bool(pwd.getpwuid(os.getuid())), bool(grp.getgrgid(os.getgid()))]


@probe
def user_name():
    return pwd.getpwuid(os.getuid()).pw_name


@probe
def home_exists():
    return [os.path.isdir(pwd.getpwuid(os.getuid()).pw_dir), os.path.isdir(os.path.expanduser("~"))]


@probe
def variables():
    return [name for name in ["PATH", "TMPDIR", "LANG", "USER", "TERM", "LD_LIBRARY_PATH"] if name in os.environ]


@probe
def home_variable():
    return "HOME" in os.environ


# /proc, /sys, /dev and /run


@probe
def proc_files():
    paths = "cpuinfo meminfo stat uptime loadavg version mounts net/dev self/maps self/mountinfo self/cgroup self/exe"
    paths += " thread-self/stat sys/kernel/random/uuid sys/kernel/pid_max sys/vm/max_map_count sys/net/core/somaxconn"
    return {path: bool(read(f"/proc/{path}", 1)) for path in paths.split()}


@probe
def proc_knows_own_pid():
    return [os.readlink("/proc/self") == str(os.getpid()), os.readlink("/proc/self/cwd") == os.getcwd()]


@probe
def processors():
    return [os.cpu_count(), len(os.sched_getaffinity(0)), read("/sys/devices/system/cpu/online").decode()]


@probe
def memory_settings():
    return [str(attempt(read, "/sys/kernel/mm/transparent_hugepage/enabled")), os.sysconf("SC_PHYS_PAGES")]


@probe
def sys_devices():
    return [os.path.exists(f"/sys/{path}") for path in ["class/net", "block", "bus"]]


@probe
def devices():
    reads = [len(read(f"/dev/{name}", 4)) for name in ["null", "zero", "random", "urandom"]]
    return [reads, attempt(os.write, os.open("/dev/full", os.O_WRONLY), b"x"), attempt(os.open, "/dev/tty", os.O_RDWR), shell("echo in | cat /dev/fd/0")]


@probe
def other_devices():
    return os.path.exists("/dev/fuse")


@probe
def pseudo_terminal():
    return [os.isatty(descriptor) for descriptor in os.openpty()]


@probe
def shared_memory():
    return [is_writable("/dev/shm"), multiprocessing.get_context("fork").Semaphore().acquire()]


@probe
def run_folder():
    return [os.path.isdir("/run"), os.path.realpath("/var/run"), os.access("/run", os.W_OK)]


@probe
def other_folders():
    return [os.path.isdir(path) for path in ["/home", "/var/lib", "/run/lock"]]


# Temporary folders


@probe
def tmp_folder():
    return [is_writable("/tmp"), is_writable(os.environ["TMPDIR"])]


@probe
def var_tmp_folder():
    return [oct(os.stat("/var/tmp").st_mode), os.path.isdir("/var/tmp")]


@probe
def tmp_runs_programs():
    return shell('copy=$(mktemp); cat /bin/echo > "$copy"; chmod +x "$copy"; "$copy" ran; rm "$copy"')


# The network


@probe
def localhost_resolves():
    return [bool(socket.getaddrinfo("localhost", 80, socket.AF_INET, flags=flag)) for flag in [0, socket.AI_ADDRCONFIG]]


@probe
def host_name():
    return socket.gethostname()


@probe
def interfaces():
    return sorted(name for _, name in socket.if_nameindex())


def connects(family, address):
    with socket.socket(family) as server, socket.socket(family) as client:
        server.bind(address)
        server.listen()
        return client.connect(server.getsockname())


@probe
def loopback():
    addresses = [(socket.AF_INET, "127.0.0.1"), (socket.AF_INET, "127.0.0.2"), (socket.AF_INET6, "::1")]
    return [attempt(connects, family, (host, 0)) for family, host in addresses]


@probe
def unix_sockets():
    return [connects(socket.AF_UNIX, path) for path in [os.path.relpath(f"{OWN}/socket"), f"\0probe{time.time_ns()}"]]


# File times, modes and attributes


@probe
def input_contents():
    return [read(INPUT).decode(), kind(os.stat(INPUT)), os.stat(INPUT).st_size]


@probe
def input_kind():
    return kind(os.lstat(INPUT))


@probe
def input_is_writable():
    return os.access(INPUT, os.W_OK)


@probe
def input_time():
    return os.stat(INPUT).st_mtime > time.time() - 86400


@probe
def own_files_are_newer_than_inputs():
    return os.stat(new_file("newer")).st_mtime_ns > os.stat(INPUT).st_mtime_ns


@probe
def one_clock():
    def in_tmp():
        with tempfile.TemporaryFile(dir="/tmp") as file:
            return os.fstat(file.fileno()).st_mtime_ns

    times = [when for index in range(50) for when in (os.stat(new_file(f"clock{index}")).st_mtime_ns, in_tmp())]
    return [times == sorted(times), times[-1] <= time.time_ns()]


@probe
def exact_times():
    path = new_file("times")
    os.utime(path, ns=(1, 1_234_567_890_123_456_789))
    return [os.stat(path).st_atime_ns, str(os.stat(path).st_mtime_ns)]


@probe
def folder_time_moves():
    os.utime(OWN, (0, 0))
    new_file("entry")
    return os.stat(OWN).st_mtime > 0


@probe
def modes():
    path = new_file("modes")
    made = [oct(os.stat(path).st_mode), os.mkdir(f"{OWN}/folder"), oct(os.stat(f"{OWN}/folder").st_mode)]
    os.chmod(path, 0o2444)
    return [made, oct(os.stat(path).st_mode), attempt(os.open, path, os.O_WRONLY)]


@probe
def owners():
    path = new_file("owners")
    return [os.stat(path).st_uid == os.getuid(), os.chown(path, os.getuid(), os.getgid()), attempt(os.chown, path, 0, 0) is None]


@probe
def extended_attributes():
    path = new_file("attributes")
    os.setxattr(path, "user.probe", b"1")
    return os.listxattr(path)


@probe
def names():
    return [os.path.exists(new_file(name)) for name in ["é \n", "x" * 255]] + [attempt(new_file, "x" * 256), os.path.exists(new_file("case").upper())]


@probe
def special_files():
    os.mkfifo(f"{OWN}/fifo")
    return shell(f"echo through > {OWN}/fifo & cat {OWN}/fifo")


@probe
def allocation():
    with open(new_file("allocated"), "r+b") as file:
        made = libc.fallocate(file.fileno(), 0, ctypes.c_long(0), ctypes.c_long(100_000))
        os.fsync(file.fileno())
        return [made, os.fstat(file.fileno()).st_size, file.read(6).decode()]


@probe
def copies():
    source = new_file("source")
    return shell(f"cp -a {source} {OWN}/copy && mv {OWN}/copy $TMPDIR/moved$$ && cat $TMPDIR/moved$$ && rm $TMPDIR/moved$$")


@probe
def unnamed_files():
    descriptor = os.open(OWN, os.O_TMPFILE | os.O_RDWR, 0o600)
    os.write(descriptor, b"named later")
    links = os.fstat(descriptor).st_nlink
    os.link(str(descriptor), f"{OWN}/named", src_dir_fd=os.open("/proc/self/fd", os.O_RDONLY))
    os.close(descriptor)
    return [links, read(f"{OWN}/named").decode(), os.stat(f"{OWN}/named").st_nlink]


# Mappings


@probe
def shared_mapping():
    with open(new_file("shared"), "r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
        mapped[:2] = b"ab"
        os.pwrite(file.fileno(), b"z", 4)
        return [read(file.name).decode(), mapped[:].decode()]


@probe
def private_mapping_of_input():
    with open(INPUT, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY) as mapped:
        mapped[:1] = b"!"
        return [read(INPUT).decode(), mapped[:].decode()]


@probe
def runs_own_program():
    return shell(f"cp /bin/echo {OWN}/echo && {OWN}/echo ran")


def write_through_mapping(path):
    """The mapping outlives the file's descriptor, and is never undone."""
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o644)
    os.ftruncate(descriptor, 5)
    address = libc.mmap(None, 5, mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_SHARED, descriptor, 0)
    os.close(descriptor)
    ctypes.memmove(address, b"hello", 5)


# Links


@probe
def hard_links():
    path = new_file("linked")
    os.link(path, f"{path}2")
    return [os.stat(path).st_nlink, os.path.samefile(path, f"{path}2")]


@probe
def symbolic_links():
    os.symlink("nowhere", f"{OWN}/dangling")
    os.symlink(os.path.abspath(INPUT), f"{OWN}/absolute")
    return [os.readlink(f"{OWN}/dangling"), read(f"{OWN}/absolute").decode()]


@probe
def folder_links():
    os.makedirs(f"{OWN}/parent/child")
    return os.stat(f"{OWN}/parent").st_nlink


@probe
def open_file_outlives_its_name():
    with open(new_file("unlinked"), "rb") as file:
        os.unlink(file.name)
        return [file.read().decode(), os.fstat(file.fileno()).st_nlink]


# Locks


@probe
def locks():
    def is_refused_to_others(lock):
        with open(new_file(lock.__name__), "r+b") as file:
            lock(file, fcntl.LOCK_EX)
            return in_child(lambda: lock(open(file.name, "r+b"), fcntl.LOCK_EX | fcntl.LOCK_NB))

    return [is_refused_to_others(lock) for lock in [fcntl.flock, fcntl.lockf]]
