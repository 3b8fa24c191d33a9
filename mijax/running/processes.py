"""Child processes, and the signals that end their parent.

The children are fresh interpreters that never import the caller's script, so notebooks and unguarded scripts work.
"""

import contextlib
import multiprocessing.connection
import multiprocessing.reduction
import os
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from importlib import import_module
from typing import Any

import cloudpickle
import psutil

from mijax.errors import InputError, RunError
from mijax.files import out_of_space
from mijax.machine import collect_garbage_seldom

if sys.platform == "win32":
    import msvcrt

LOOK_SECONDS = 0.2  # A child looks so often whether its parent still lives.


def signals_named(*names: str) -> list[int]:
    """Those that this system has."""
    return [int(getattr(signal, name)) for name in names if hasattr(signal, name)]


class Child:
    """Runs `main(link)` of a module in a process that ends with this one. Only that process imports the module.

    The link travels as its standard input, and any open `file` as its standard output, since Windows hands a child
    no other descriptors. The child then has that file under the same number as this process.
    """

    def __init__(self, module: str, environment: dict[str, str], file: int | None = None) -> None:
        self.link, far_end = multiprocessing.connection.Pipe()
        # A terminal and SLURM signal every process, and these are the parent's to handle.
        ignored = signals_named("SIGINT", "SIGTERM", "SIGUSR2", "SIGBREAK")
        start = (
            f"import signal as s, sys; [s.signal(n, s.SIG_IGN) for n in {ignored}]; "
            f"sys.path[:] = {list(map(str, sys.path))!r}; from mijax.running.processes import serve; "
            f"serve({module!r}, {os.getpid()}, {file})"
        )
        with far_end, _as_descriptor(far_end) as descriptor:
            # Without -P, a file of the user's such as signal.py would be imported in place of Python's own.
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-c", start],
                stdin=descriptor,
                stdout=subprocess.DEVNULL if file is None else file,
                env=os.environ | {"JAX_ENABLE_X64": "0"} | environment,
            )

    def send(self, message: Any) -> None:
        with contextlib.suppress(ConnectionError):  # If the child has ended, the next `receive` says why.
            self.link.send_bytes(cloudpickle.dumps(message))  # Plain pickle cannot store the methods' lambdas.

    def receive(self) -> Any:
        try:
            message = self.link.recv()
        except (EOFError, ConnectionError):
            code = self.process.wait()
            hint = " The system may have run out of memory; try fewer --devices." if code == -9 else ""
            raise RunError(f"A worker ended unexpectedly (exit code {code}).{hint}") from None
        if isinstance(message, Exception):
            raise message
        return message

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()
        self.link.close()


@contextlib.contextmanager
def started(module: str, environments: list[dict[str, str]]) -> Iterator[list[Child]]:
    with contextlib.ExitStack() as stack:
        children = []
        for environment in environments:
            children.append(Child(module, environment))
            stack.callback(children[-1].stop)
        yield children


@contextlib.contextmanager
def _as_descriptor(end: Any) -> Iterator[int]:
    """On Windows, a pipe's `fileno` is a handle of the system."""
    if sys.platform == "win32":
        copy = multiprocessing.reduction.duplicate(end.fileno())
        with open(msvcrt.open_osfhandle(copy, os.O_RDWR), "rb", buffering=0) as file:
            yield file.fileno()
    else:
        yield end.fileno()


def _take_over_streams(file: int | None) -> Any:
    """Gives the link, and leaves nothing behind that a `print` or an `input` in the user's code could harm."""
    if file is not None:
        os.dup2(1, file)
    descriptor, nothing = os.dup(0), os.open(os.devnull, os.O_RDWR)
    for stream in (0, 1):
        os.dup2(nothing, stream)
    if sys.platform == "win32":
        return multiprocessing.connection.PipeConnection(msvcrt.get_osfhandle(descriptor))
    return multiprocessing.connection.Connection(descriptor)


def _exit_with(parent: int) -> None:
    with contextlib.suppress(psutil.Error):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(LOOK_SECONDS)
    os._exit(1)


def give_way() -> None:
    """Lowers the priority of this process."""
    with contextlib.suppress(psutil.AccessDenied):  # It may be lower already.
        psutil.Process().nice(getattr(psutil, "BELOW_NORMAL_PRIORITY_CLASS", 10))


def run_on(cores: list[int]) -> None:
    """Moves all threads of this process, where the system allows it."""
    with contextlib.suppress(OSError, AttributeError):
        for thread in os.listdir("/proc/self/task"):
            os.sched_setaffinity(int(thread), cores)


def explained(error: Exception) -> InputError | RunError:
    """A child's failure as its parent reports it."""
    if isinstance(error, InputError | RunError):
        return error
    if out_of_space(error):
        return RunError(f"Cannot write: {str(error)[:300]}. Free some disk space, then run the same command again.")
    if isinstance(error, OSError):
        return RunError(f"A worker could not go on: {str(error)[:300]}. Mend that, then run the same command again.")
    return RunError("".join(traceback.format_exception(error)))


def serve(name: str, parent: int, file: int | None) -> None:
    """A child's main function."""
    collect_garbage_seldom()
    link = _take_over_streams(file)
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()
    try:
        module = import_module(name)
        if "MIJAX_CORE" in os.environ:  # This must precede XLA, which sizes its thread pools by the cores that it sees.
            run_on([int(os.environ["MIJAX_CORE"])])
        module.main(link)
    except (EOFError, ConnectionError):
        pass
    except Exception as error:
        link.send(explained(error))
    os._exit(0)


@contextlib.contextmanager
def postponed_signals() -> Iterator[list[int]]:
    """Collects SIGTERM, and SIGUSR2 if anyone handles it. On leaving, the first to have come takes its usual course."""
    received: list[int] = []
    before = {}
    if threading.current_thread() is threading.main_thread():
        for number in signals_named("SIGTERM", "SIGUSR2"):
            handler = signal.getsignal(number)
            if callable(handler) or (number, handler) == (signal.SIGTERM, signal.SIG_DFL):
                before[number] = signal.signal(number, lambda number, frame: received.append(number))
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])
