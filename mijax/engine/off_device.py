"""Runs a function on the CPU, so that the process that plans a study takes no accelerator."""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import TypeVar

import cloudpickle

from mijax.errors import InputError
from mijax.machine import has_plugin

Result = TypeVar("Result")
PROGRAM = "import sys; sys.path[:] = sys.argv[1:]; from mijax.engine.off_device import serve; serve()"


def on_the_cpu(function: Callable[[], Result], what: str) -> Result:
    """Where JAX may have an accelerator, another process does it. `what` names the function's subject in an error."""
    if not has_plugin() or os.environ.get("JAX_PLATFORMS") == "cpu":
        return function()
    command, environment = [sys.executable, "-P", "-c", PROGRAM, *sys.path], os.environ | {"JAX_PLATFORMS": "cpu"}
    done = subprocess.run(command, input=cloudpickle.dumps(function), env=environment, capture_output=True)
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise InputError(f"{what} cannot be run in another process: {cause}")
    if isinstance(result := pickle.loads(done.stdout), InputError):
        raise result
    return result


def serve() -> None:
    """The other process's main function. What a user's code prints must not get into the answer."""
    with os.fdopen(os.dup(1), "wb") as answer:
        os.dup2(2, 1)
        try:
            result = pickle.load(sys.stdin.buffer)()
        except InputError as error:
            result = error
        pickle.dump(result, answer)
