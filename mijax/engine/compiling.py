"""Compiles each program once per machine. A cached program is not even traced again."""

import contextlib
import os
import pickle
import threading
import time
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
from jax.experimental import serialize_executable

from mijax import cache
from mijax.engine.cache_keys import cache_path
from mijax.files import atomic_open
from mijax.keys import key_of
from mijax.ops.native import calls
from mijax.timekeeping import clock

# None of these is public API. They only add speed, so one that XLA no longer knows is left out.
CPU_OPTIONS = {
    "xla_disable_hlo_passes": "cse_barrier_expander",  # keeps optimisation barriers until after fusion
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",  # less scratch memory, so fewer page faults
    # Under JAX 0.10, this compiles in two thirds of the time, and the built-in networks run nearly as fast.
    "xla_cpu_use_fusion_emitters": False,
}
# Otherwise XLA builds and times Triton kernels for every matrix product of every shape, where cuBLAS has one ready.
GPU_OPTIONS: dict[str, object] = {"xla_gpu_enable_triton_gemm": False}
AUTOTUNING_OPTION = "xla_gpu_per_fusion_autotune_cache_dir"


@dataclass
class Tally:
    """How many `programs` this process compiled, in how many `seconds`."""

    programs: int = 0
    seconds: float = 0.0


class _Waited(threading.local):
    seconds = 0.0


tally, _waited, _counting = Tally(), _Waited(), threading.Lock()
# Tracing runs in Python, so two threads at it would gain nothing and hold up a third that feeds the device.
tracing = threading.RLock()
_in_use: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()


def time_less_compiling() -> float:
    """A clock in seconds that stands still while this thread waits for a program."""
    return time.perf_counter() - _waited.seconds


def compiled(description: object, lower: Callable[[], Any], devices: Sequence[Any], cached: bool = True) -> Any:
    """The executable for `lower()`, which `description` must identify together with mijax's own source.

    For as long as anyone holds a cached program, others get that very one. So it can be compiled ahead in a thread.
    """
    started, target = time.perf_counter(), [(device.platform, device.device_kind, device.id) for device in devices]
    name = key_of([description, target, devices[0].client.platform_version], 32)
    if not cached or (executable := _in_use.get(name)) is None:
        with clock.doing("compiling"):
            executable = _load_or_compile(cache_path(name, ".xla") if cached else None, lower, devices)
        if cached:
            _in_use[name] = executable
    _waited.seconds += time.perf_counter() - started
    return executable


def _load_or_compile(path: Path | None, lower: Callable[[], Any], devices: Sequence[Any]) -> Any:
    if path is None:
        return _compile(lower, devices[0].platform)
    with cache.entry(path):
        with contextlib.suppress(Exception):  # A program that is missing or damaged is compiled again.
            parts, (program, inputs, outputs) = pickle.loads(path.read_bytes())
            for part in parts:  # Tracing would have told XLA of the C++ that the program calls.
                calls.registered(part)
            return serialize_executable.deserialize_and_load(program, inputs, outputs, execution_devices=devices)
        executable = _compile(lower, devices[0].platform)
        text = executable.as_text() if devices[0].platform == "cpu" else ""
        if "lapack_" in text:  # Such a program crashes if it is loaded without being lowered first.
            return executable
        # A full disk, or a backend that cannot serialise, costs only time.
        with contextlib.suppress(OSError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
            stored = serialize_executable.serialize(executable)
            with atomic_open(path) as file:
                pickle.dump((calls.parts_called_in(text), stored), file)
        return executable


def options_for(platform: str) -> dict[str, Any]:
    """What XLA is told for such a device. An option that the user has put in XLA_FLAGS is left to that."""
    options: dict[str, Any] = dict(CPU_OPTIONS if platform == "cpu" else GPU_OPTIONS if platform == "gpu" else {})
    if platform == "gpu" and (folder := cache_path("autotuning", "")):
        with contextlib.suppress(OSError):
            folder.mkdir(exist_ok=True)
            options[AUTOTUNING_OPTION] = str(folder)
    return {name: value for name, value in options.items() if name not in os.environ.get("XLA_FLAGS", "")}


def _compile(lower: Callable[[], Any], platform: str) -> Any:
    # Products are in float32 on every device, unless a program says otherwise.
    with tracing, jax.default_matmul_precision("highest"):
        started, lowered, options = time.perf_counter(), lower(), options_for(platform)
    while True:
        try:
            executable = lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            refused = [name for name in options if name in str(error)]
            if not options or "INVALID_ARGUMENT" not in str(error):
                raise
            options = {name: value for name, value in options.items() if refused and name not in refused}
        else:
            with _counting:
                tally.programs += 1
                tally.seconds += time.perf_counter() - started
            return executable
