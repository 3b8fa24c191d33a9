"""The worker processes of one command, and how many of them a machine can take."""

import contextlib
import dataclasses
import functools
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

from mijax.files import writing_to
from mijax.machine import allowed_cores, memory_bytes, require_memory
from mijax.planning import costs
from mijax.planning.jobs import Entry, trained_for
from mijax.planning.plan import Plan
from mijax.planning.units import units_of
from mijax.running import messages
from mijax.running.hardware import Hardware, environments, find_hardware
from mijax.running.processes import Child
from mijax.settings.compute import Compute

WORKER_MODULE = "mijax.running.worker"


class WorkerPool:
    """The first worker starts at once, so that it imports JAX while the data is still being read.

    Attributes:
        started: When the command began, by `time.time`.
    """

    def __init__(self, compute: Compute, plan_file: IO[bytes], stack: contextlib.ExitStack) -> None:
        self.started = time.time()
        self.compute, self.hardware = compute, find_hardware(compute.devices, compute.mesh)
        self._plan_file, self._stack = plan_file, stack
        self._extents: messages.Extents = []
        self.spawned = functools.cache(self._spawn)
        self.spawned(self.hardware, 0)

    def _spawn(self, hardware: Hardware, number: int) -> Child:
        worker = Child(WORKER_MODULE, environments(hardware)[number], self._plan_file.fileno())
        self._stack.callback(worker.stop)
        return worker

    def assign(self, hardware: Hardware, number: int, count: int, plan: Plan, out: Path, conv: str | None) -> Child:
        """Sets one of `count` workers to work, on the pool's hardware or on its host."""
        self._extents = self._extents or messages.write_plan(self._plan_file, plan)
        own = hardware == self.hardware
        compute = dataclasses.replace(self.compute if own else Compute(), conv=conv)
        # Studies that each use part of a machine would pin their workers to the same cores.
        pinned = own and hardware.kind == "cores" and count >= len(allowed_cores())
        told = self._plan_file.fileno(), self._extents, out, hardware, compute, None if pinned else allowed_cores()
        (worker := self.spawned(hardware, number)).send(messages.Assignment(*told))
        return worker

    def close(self) -> None:
        self._stack.close()


@contextlib.contextmanager
def worker_pool(compute: Compute) -> Iterator[WorkerPool]:
    with contextlib.ExitStack() as stack:
        with writing_to(Path(tempfile.gettempdir())):
            plan_file = stack.enter_context(tempfile.TemporaryFile())
        yield WorkerPool(compute, plan_file, stack)


def worker_bytes(jobs: Sequence[Entry], lane_width: int) -> float:
    """The most memory that one worker on a CPU takes. A unit fills no more lanes than it has jobs."""
    units = units_of(trained_for(jobs))
    return max((costs.worker_bytes(u[0].blueprint, u[0].size, min(lane_width, len(u))) for u in units), default=0.0)


def require_room_for_lanes(jobs: Sequence[Entry], lane_width: int) -> None:
    needed = worker_bytes(jobs, lane_width) - costs.RUNTIME_BYTES
    require_memory(needed, f"Training up to {lane_width:,} jobs at once", "Give a lower --lane-width.")


def worker_count(jobs: Sequence[Entry], hardware: Hardware, lane_width: int = 1) -> int:
    needed = worker_bytes(jobs, lane_width) if hardware.on_cpu else 1  # An accelerator has its own memory.
    return max(min(hardware.workers, len(jobs), int(0.8 * memory_bytes() // needed)), 1)
