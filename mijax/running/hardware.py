"""Finds the cores or accelerators, and sets a worker up for each."""

import importlib.util
import os
from dataclasses import dataclass
from importlib import metadata
from multiprocessing.connection import Connection

from mijax.errors import InputError
from mijax.machine import allowed_cores, core_count
from mijax.running.processes import started

# Scratch memory is freed and taken again at every call; handing it back to the system costs page faults.
MALLOC_SETTINGS = {"MALLOC_MMAP_THRESHOLD_": str(2**28), "MALLOC_TRIM_THRESHOLD_": str(2**28), "MALLOC_ARENA_MAX": "1"}
ONE_THREAD = dict.fromkeys(("PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@dataclass(frozen=True)
class Hardware:
    kind: str  # "cores", "simulated", or JAX's platform name
    devices: int

    @property
    def workers(self) -> int:
        return self.devices if self.kind == "cores" else 1

    @property
    def on_cpu(self) -> bool:
        return self.kind in ("cores", "simulated")

    def __str__(self) -> str:
        names = {"cores": "CPU core", "simulated": "simulated device"}
        return f"{self.devices} {names.get(self.kind, self.kind.upper())}{'s' if self.devices > 1 else ''}"


def find_hardware(devices: int | None, mesh: bool = False) -> Hardware:
    """Accelerators if JAX finds any, else cores. This process starts no backend."""
    found = Hardware("cores", core_count())
    if _may_have_accelerators():
        with started("mijax.running.hardware:report_devices", [{}]) as (probe,):
            platform, count = probe.receive()
        found = found if platform == "cpu" else Hardware(platform, count)
    if found.kind == "cores":
        simulated = _simulated_devices()
        if mesh or simulated > 1:
            return Hardware("simulated", devices or simulated or found.devices)
        return Hardware("cores", min(devices or found.devices, found.devices))
    if devices and devices > found.devices:
        raise InputError(f"--devices {devices}: JAX finds only {found}.")
    return Hardware(found.kind, devices or found.devices)


def _simulated_devices() -> int:
    flags = dict(flag.partition("=")[::2] for flag in os.environ.get("XLA_FLAGS", "").split())
    stated = flags.get("--xla_force_host_platform_device_count") or os.environ.get("JAX_NUM_CPU_DEVICES", "")
    return int(stated) if stated.isdecimal() else 0


def _may_have_accelerators() -> bool:
    if os.environ.get("JAX_PLATFORMS") == "cpu":
        return False
    plugins = metadata.entry_points(group="jax_plugins")
    return bool(plugins) or any(importlib.util.find_spec(name) for name in ("jax_plugins", "libtpu"))


def report_devices(link: Connection) -> None:
    import jax

    link.send((jax.default_backend(), jax.local_device_count()))


def environments(hardware: Hardware) -> list[dict[str, str]]:
    """What each worker adds to its environment."""
    if hardware.kind == "simulated":
        return [{"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(hardware.devices)}]
    if hardware.kind != "cores":
        return [{}]
    shared = {"JAX_PLATFORMS": "cpu"} | ONE_THREAD | MALLOC_SETTINGS
    return [shared | {"MIJAX_CORE": str(core)} for core in allowed_cores()[: hardware.devices]]
