"""Finds the cores or accelerators, and sets a worker up for each."""

import contextlib
import os
import subprocess
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING

from mijax.errors import InputError
from mijax.machine import allowed_cores, core_count, has_plugin
from mijax.ops.native.build import BuildError, find_compiler, load_library
from mijax.running.processes import started

if TYPE_CHECKING:
    from mijax.planning.jobs import Job

# Scratch memory is freed and taken again at every call; handing it back to the system costs page faults.
KEEP_FREED_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**28), "MALLOC_TRIM_THRESHOLD_": str(2**28)}
MALLOC_SETTINGS = KEEP_FREED_MEMORY | {"MALLOC_ARENA_MAX": "1"}
# Large pages save misses in the processor's table of addresses. The user's own tunables come last, and so prevail.
MALLOC_SETTINGS["GLIBC_TUNABLES"] = ":".join(filter(None, ("glibc.malloc.hugetlb=1", os.environ.get("GLIBC_TUNABLES"))))
ONE_THREAD = dict.fromkeys(("PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
NVIDIA_FILES = ("/dev/nvidia0", "/dev/nvidiactl")
# For each version of CUDA, these are the oldest driver and the oldest compute capability that JAX supports.
CUDA_NEEDS = {13: (580, 7.5), 12: (525, 5.2)}


@dataclass(frozen=True)
class Hardware:
    """`kind` is "cores", "simulated", or JAX's name for an accelerator's platform."""

    kind: str
    devices: int

    @property
    def workers(self) -> int:
        """A host's TPU chips belong to one process."""
        return 1 if self.kind == "tpu" else self.devices

    @property
    def host(self) -> "Hardware":
        """The cores that an accelerator's workers leave free."""
        return Hardware("cores", max(core_count() - self.workers, 1))

    @property
    def on_cpu(self) -> bool:
        return self.kind in ("cores", "simulated")

    @property
    def device_name(self) -> str:
        return {"cores": "CPU core", "simulated": "simulated device"}.get(self.kind, self.kind.upper())

    def __str__(self) -> str:
        return f"{self.devices} {self.device_name}{'s' if self.devices > 1 else ''}"


def find_hardware(devices: int | None, mesh: bool = False) -> Hardware:
    """Accelerators if JAX finds any, else cores. This process starts no backend."""
    found = Hardware("cores", core_count())
    if os.environ.get("JAX_PLATFORMS") != "cpu" and has_plugin():
        with started(__name__, [{}]) as (probe,):
            platform, count = probe.receive()
        # A process may see only one slice of a divided GPU, but each worker can be given its own.
        slices = sum(name.strip().startswith("MIG-") for name in os.environ.get("CUDA_VISIBLE_DEVICES", "").split(","))
        found = found if platform == "cpu" else Hardware(platform, max(count, slices))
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


def main(link: Connection) -> None:
    """Tells the parent which devices JAX finds."""
    import jax

    from mijax.engine.backend import start_backend

    start_backend()
    link.send((jax.default_backend(), jax.local_device_count()))


def _has_nvidia_gpu() -> bool:
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return visible not in ("", "-1", "NoDevFiles")
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        return b"GPU" in subprocess.run(["nvidia-smi", "-L"], capture_output=True, timeout=10, check=True).stdout
    return any(map(os.path.exists, NVIDIA_FILES))


def cuda_remedy() -> str:
    """Names the plugin that fits this machine's driver and GPUs, or both if they cannot be asked."""
    query = ["nvidia-smi", "--query-gpu=driver_version,compute_cap", "--format=csv,noheader"]
    try:
        rows = [
            row.split(b",")
            for row in subprocess.run(query, capture_output=True, timeout=10, check=True).stdout.splitlines()
        ]
        driver, capability = int(rows[0][0].split(b".")[0]), min(float(row[1]) for row in rows)
    except (OSError, subprocess.SubprocessError, ValueError, IndexError):
        return "Install JAX's CUDA plugin: pip install 'jax[cuda13]' with a driver from 580 on, or else 'jax[cuda12]'."
    for version, (oldest_driver, least_capability) in CUDA_NEEDS.items():
        if driver >= oldest_driver and capability >= least_capability:
            return f"Install the CUDA plugin that fits its driver, {driver}: pip install 'jax[cuda{version}]'."
    return f"JAX needs a driver from 525 on and a compute capability of 5.2, and this has {driver} and {capability}."


def hardware_warnings(hardware: Hardware) -> list[str]:
    if hardware.kind != "cores" or os.environ.get("JAX_PLATFORMS") == "cpu" or not _has_nvidia_gpu():
        return []
    remedy = "Check the driver with nvidia-smi, and that the plugin matches JAX." if has_plugin() else cuda_remedy()
    return [
        f"Warning: this machine has an NVIDIA GPU, but JAX cannot use it and runs on the CPU. {remedy} "
        "JAX_PLATFORMS=cpu silences this."
    ]


def slow_model_notes(jobs: Iterable["Job"], hardware: Hardware) -> list[str]:
    """One for each model, however many options and shapes it is trained with."""
    architectures = (job.blueprint.architecture for job in jobs)
    return list({x.name: x.advice for x in architectures if x.advice}.values()) if hardware.on_cpu else []


def native_parts(jobs: Iterable["Job"]) -> list[str]:
    return sorted({part for job in jobs if (part := job.blueprint.architecture.kernels.native_part)})


def environments(hardware: Hardware) -> list[dict[str, str]]:
    """What each worker adds to its environment."""
    if hardware.on_cpu:
        shared = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1"} | ONE_THREAD | MALLOC_SETTINGS
        cores = allowed_cores()
        return [shared | {"MIJAX_CORE": str(cores[number % len(cores)])} for number in range(hardware.devices)]
    if hardware.kind == "tpu":
        return [{}]
    granted = os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",")  # A scheduler sets numbers or UUIDs.
    names = granted if granted[0] else list(map(str, range(hardware.devices)))
    return [{"CUDA_VISIBLE_DEVICES": name.strip()} | KEEP_FREED_MEMORY for name in names[: hardware.devices]]


def settle_conv(
    stated: str | None, hardware: Hardware, parts: Sequence[str], tell: Callable[[str], None], build: bool = True
) -> str | None:
    """The lowering of convolutions, or None if an accelerator is to measure which is fastest.

    The parent settles it, so that all workers agree and the user is told once. `parts` are those of the C++ that
    the models call, which are then built.
    """
    if stated == "native" and not hardware.on_cpu:
        raise InputError(
            f"--conv native runs on CPUs only, and this would run on {hardware}. "
            "Leave the flag out, or set JAX_PLATFORMS=cpu."
        )
    if not hardware.on_cpu or stated not in (None, "native"):
        return stated
    try:
        for part in parts:
            load_library(part, tell) if build else find_compiler()
    except BuildError as error:
        if stated:
            raise InputError(f"--conv native: {error} Or use --conv winograd.") from None
        tell(f"Falling back to --conv winograd, at a third to a tenth of the speed. {error}")
        return "winograd"
    return "native"
