"""Compiles each program once per machine. A cached program is not even traced again."""

import contextlib
import pickle
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
from jax.experimental import serialize_executable

from mijax import cache
from mijax.engine.cache_keys import cache_path
from mijax.files import atomic_open

# None of these is public API. They only add speed, so one that XLA no longer knows is left out.
CPU_OPTIONS = {
    "xla_disable_hlo_passes": "cse_barrier_expander",  # keeps optimisation barriers until after fusion
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",  # less scratch memory, so fewer page faults
    "xla_cpu_use_fusion_emitters": False,  # compiles in two thirds of the time, and runs as fast
}


@dataclass
class Tally:
    """How many `programs` this process compiled, in how many `seconds`. `waited` adds the time for loading others."""

    programs: int = 0
    seconds: float = 0.0
    waited: float = 0.0


tally = Tally()


def time_less_compiling() -> float:
    """A clock in seconds that stands still while this process waits for a program."""
    return time.perf_counter() - tally.waited


def compiled(description: object, lower: Callable[[], Any], devices: Sequence[Any], cached: bool = True) -> Any:
    """The executable for `lower()`, which `description` must identify together with mijax's own source."""
    started = time.perf_counter()
    executable = _load_or_compile(description, lower, devices, cached)
    tally.waited += time.perf_counter() - started
    return executable


def _load_or_compile(description: object, lower: Callable[[], Any], devices: Sequence[Any], cached: bool) -> Any:
    target = [(device.platform, device.device_kind, device.id) for device in devices]
    path = cache_path([description, target, devices[0].client.platform_version], ".xla") if cached else None
    if path is None:
        return _compile(lower, devices[0].platform)
    with cache.entry(path):
        with contextlib.suppress(Exception):  # A program that is missing or damaged is compiled again.
            program, inputs, outputs = pickle.loads(path.read_bytes())
            return serialize_executable.deserialize_and_load(program, inputs, outputs, execution_devices=devices)
        executable = _compile(lower, devices[0].platform)
        if "lapack_" in executable.as_text():  # Such a program crashes if it is loaded without being lowered first.
            return executable
        # A full disk, or a backend that cannot serialise, costs only time.
        with contextlib.suppress(OSError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
            stored = serialize_executable.serialize(executable)
            with atomic_open(path) as file:
                pickle.dump(stored, file)
        return executable


def _compile(lower: Callable[[], Any], platform: str) -> Any:
    started = time.perf_counter()
    with jax.default_matmul_precision("highest"):  # float32 on every device, unless a program says otherwise
        lowered, options = lower(), dict(CPU_OPTIONS) if platform == "cpu" else {}
    while True:
        try:
            executable = lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            refused = [name for name in options if name in str(error)]
            if not options or "INVALID_ARGUMENT" not in str(error):
                raise
            options = {name: value for name, value in options.items() if refused and name not in refused}
        else:
            tally.programs += 1
            tally.seconds += time.perf_counter() - started
            return executable
