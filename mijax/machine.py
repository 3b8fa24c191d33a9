"""The processor, and the cores and memory that this process may use: in a container or a job, not the machine's."""

import contextlib
import functools
import gc
import importlib.util
import math
import os
import platform
from importlib import metadata
from pathlib import Path

import psutil

from mijax.errors import InputError

CGROUP_ROOT, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
MEMORY_SHARE = 0.5


def _cgroup_values(controller: str, *names: str) -> list[list[str]]:
    """The fields of these files, in this process's control group and those above it.

    Version 1 has a tree for each `controller`; version 2 has one, whose controller is "".
    """
    root, own = CGROUP_ROOT / controller, Path()
    with contextlib.suppress(OSError, ValueError):
        for _, controllers, path in (line.split(":", 2) for line in OWN_CGROUPS.read_text().splitlines()):
            own = Path(path.lstrip("/")) if controller in controllers.split(",") else own
    folders = [root / folder for folder in (own, *own.parents)]
    values = []
    for folder in folders:
        with contextlib.suppress(OSError):
            values.append([field for name in names for field in (folder / name).read_text().split()])
    return [fields for fields in values if fields and fields[0].isdigit()]


def cpu_fact(*names: str) -> str:
    """The first of these lines of /proc/cpuinfo, or the platform's word for the processor."""
    try:
        with open("/proc/cpuinfo") as lines:
            return next(line.split(":", 1)[1].strip() for line in lines if line.startswith(names))
    except (OSError, StopIteration):
        return platform.processor()


def processor_identity() -> tuple[str, str]:
    """Processors that agree in this run the same machine code."""
    return platform.machine(), cpu_fact("flags", "Features")


def has_plugin() -> bool:
    """Whether JAX has one for any accelerator."""
    plugins = metadata.entry_points(group="jax_plugins")
    return bool(plugins) or any(importlib.util.find_spec(name) for name in ("jax_plugins", "libtpu"))


def allowed_cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def core_count() -> int:
    quotas = _cgroup_values("", "cpu.max") + _cgroup_values("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    granted = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "")
    if granted.isdecimal() and int(granted):  # not every cluster enforces it
        quotas.append([granted, "1"])
    return min([len(allowed_cores()), *(math.ceil(int(quota) / int(period)) for quota, period in quotas)])


@functools.cache
def memory_bytes() -> int:
    limits = _cgroup_values("", "memory.max") + _cgroup_values("memory", "memory.limit_in_bytes")
    kinds = (getattr(psutil, name) for name in ("RLIMIT_AS", "RLIMIT_DATA") if hasattr(psutil, name))
    own = [limit for kind in kinds if (limit := psutil.Process().rlimit(kind)[0]) > 0]
    return min([psutil.virtual_memory().total, *own, *(int(fields[0]) for fields in limits)])


def peak_memory_bytes() -> int:
    """The most that this process has held or, where the system does not tell, what it holds now."""
    with contextlib.suppress(OSError):
        return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    held = psutil.Process().memory_info()
    return getattr(held, "peak_wset", held.rss)


def memory_limit() -> float:
    """The most bytes that one set of arrays may take."""
    stated = os.environ.get("MIJAX_MEMORY_GB")
    try:
        return float(stated) * 1e9 if stated else MEMORY_SHARE * memory_bytes()
    except ValueError:
        raise InputError(f"MIJAX_MEMORY_GB={stated!r} is not a number of gigabytes.") from None


def require_memory(needed: float, what: str, remedy: str) -> None:
    limit = memory_limit()
    if needed > limit:
        raise InputError(
            f"{what} would need {needed / 1e9:.3g} GB, and the limit is {limit / 1e9:.3g} GB "
            f"(half of the memory, or MIJAX_MEMORY_GB). {remedy}"
        )


def collect_garbage_seldom() -> None:
    """For mijax's own processes. Importing, tracing and drawing make millions of small objects that stay alive."""
    gc.set_threshold(20_000)
