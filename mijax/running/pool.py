"""The worker processes of one study."""

import contextlib
import dataclasses
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from mijax.files import writing_to
from mijax.machine import allowed_cores
from mijax.planning.plan import Plan
from mijax.running.hardware import environments, find_hardware
from mijax.running.processes import Worker
from mijax.running.shared_plan import write_plan
from mijax.settings.compute import Compute

TARGET = "mijax.running.worker:work"


class WorkerPool:
    """The first worker starts at once, so that it imports JAX while the data is still being read."""

    def __init__(self, compute: Compute, shared: IO[bytes], stack: contextlib.ExitStack) -> None:
        self.compute, self.hardware = compute, find_hardware(compute.devices, compute.mesh)
        self._shared, self._stack = shared, stack
        self._first = self._spawn(environments(self.hardware)[0])

    def _spawn(self, environment: dict[str, str]) -> Worker:
        worker = Worker(TARGET, environment, (self._shared.fileno(),))
        self._stack.callback(worker.stop)
        return worker

    def start(self, plan: Plan, out: Path, count: int, conv: str | None) -> list[Worker]:
        """Gives `count` workers the plan, through a nameless file from which all map one copy of the signals."""
        workers = [self._first, *map(self._spawn, environments(self.hardware)[1:count])]
        extents = write_plan(self._shared, plan)
        # Studies that each use part of a machine would pin their workers to the same cores.
        roam = allowed_cores() if count < len(allowed_cores()) else None
        compute = dataclasses.replace(self.compute, conv=conv)
        for worker in workers:
            worker.send((self._shared.fileno(), extents, out, self.hardware, compute, roam))
        return workers

    def stop(self) -> None:
        self._stack.close()


@contextlib.contextmanager
def worker_pool(compute: Compute) -> Iterator[WorkerPool]:
    with contextlib.ExitStack() as stack:
        with writing_to(Path(tempfile.gettempdir())):
            shared = stack.enter_context(tempfile.TemporaryFile())
        yield WorkerPool(compute, shared, stack)
