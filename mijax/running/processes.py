"""Child processes, and the signals that end their parent.

The children are fresh interpreters that never import the caller's script, so notebooks and unguarded scripts work.
"""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Iterator
from importlib import import_module
from multiprocessing.connection import Connection, Pipe
from typing import Any

import cloudpickle

from mijax.errors import InputError, RunError
from mijax.files import out_of_space
from mijax.machine import collect_garbage_seldom


class Child:
    """Runs `main(link)` of a module in a process that ends with this one. Only that process imports the module."""

    def __init__(self, module: str, environment: dict[str, str], files: tuple[int, ...] = ()) -> None:
        self.link, far_end = Pipe()
        start = (
            # A terminal and SLURM signal every process, and these are the parent's to handle.
            "import signal as s, sys; [s.signal(n, s.SIG_IGN) for n in (s.SIGINT, s.SIGTERM, s.SIGUSR2)]; "
            f"sys.path[:] = {list(map(str, sys.path))!r}; from mijax.running.processes import serve; serve()"
        )
        # Without -P, a file of the user's such as signal.py would be imported in place of Python's own.
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", start, module, str(far_end.fileno())],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            env=os.environ | {"JAX_ENABLE_X64": "0"} | environment,
            pass_fds=(far_end.fileno(), *files),
        )
        far_end.close()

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
        self.process.communicate()
        self.link.close()


@contextlib.contextmanager
def started(module: str, environments: list[dict[str, str]], files: tuple[int, ...] = ()) -> Iterator[list[Child]]:
    with contextlib.ExitStack() as stack:
        children = []
        for environment in environments:
            children.append(Child(module, environment, files))
            stack.callback(children[-1].stop)
        yield children


def _exit_with_parent() -> None:
    os.read(0, 1)  # returns when the parent's end of the pipe closes
    os._exit(1)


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


def serve() -> None:
    """A child's main function."""
    collect_garbage_seldom()
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    link = Connection(int(sys.argv[2]))
    try:
        module = import_module(sys.argv[1])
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
        for number in (signal.SIGTERM, signal.SIGUSR2):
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
