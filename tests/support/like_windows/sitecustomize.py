"""On the PYTHONPATH, this takes from every process what Windows lacks.

Libraries choose their code by the platform's name, so modules and names are hidden from mijax alone.
"""

import builtins
import os
import types

MODULES = {"resource", "fcntl", "pwd", "grp", "termios", "tty", "pty"}
NAMES = {
    "signal": "SIGUSR1 SIGUSR2 SIGKILL SIGHUP SIGPIPE SIGALRM SIGSTOP SIGCONT SIGCHLD alarm pause pthread_sigmask",
    "os": "fork nice getuid killpg setsid sched_getaffinity sched_setaffinity sysconf pread statvfs uname O_DIRECTORY",
    "mmap": "PROT_READ PROT_WRITE MAP_SHARED MAP_PRIVATE",
}
plain_import, plain_replace = builtins.__import__, os.replace


def importing(name, importer=None, *more, **keywords):
    is_mijax = (importer or {}).get("__name__", "").startswith("mijax")
    if is_mijax and name in MODULES:
        raise ModuleNotFoundError(f"No module named {name!r}")
    module = plain_import(name, importer, *more, **keywords)
    if is_mijax and name in NAMES:
        return types.SimpleNamespace(**{key: x for key, x in vars(module).items() if key not in NAMES[name].split()})
    return module


def refused(*_, **__):
    raise OSError("A required privilege is not held by the client")


def replace(source, target, **keywords):
    ends = [os.path.realpath(path) for path in (source, target)]
    for held in (os.path.realpath(f"/proc/self/fd/{number}") for number in os.listdir("/proc/self/fd")):
        if any(held == end or held.startswith(end + os.sep) for end in ends):
            raise PermissionError(f"{held} is being used")
    plain_replace(source, target, **keywords)


builtins.__import__, os.symlink, os.fork, os.replace, os.rename = importing, refused, refused, replace, replace
