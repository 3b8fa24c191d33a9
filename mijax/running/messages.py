"""All that passes between the parent and its workers.

The parent sends each worker one `Assignment`. From then on the worker calls the methods of `Parent`.
"""

import mmap
import pickle
import threading
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import IO, Any, Protocol

import cloudpickle

from mijax.planning.plan import Plan
from mijax.running.hardware import Hardware
from mijax.settings.compute import Compute

Extents = list[tuple[int, int]]  # Where in a file a plan's pickle lies, and then each of its arrays.
ALIGNMENT = 64


@dataclass(frozen=True)
class Assignment:
    """The study that a worker takes part in.

    Attributes:
        plan_file: The descriptor of the file that `write_plan` wrote.
        free_cores: The cores that the worker may move between. With None it stays pinned to its own.
    """

    plan_file: int
    extents: Extents
    out: Path
    hardware: Hardware
    compute: Compute
    free_cores: list[int] | None


@dataclass(frozen=True)
class UnitOffer:
    """The key of a unit's first job, and how many jobs and different tables of features the unit has."""

    key: str
    jobs: int
    tables: int


class Parent(Protocol):
    """What a worker may ask of its parent, or tell it. Jobs and scorings go by their keys."""

    def next_unit(self) -> UnitOffer | None:
        """The worker is ready to compile another shape. None means that nothing is left."""

    def next_job(self) -> str | None:
        """The worker has a free lane for another job of its present shape."""

    def next_scorings(self) -> list[str] | None:
        """Those of one parent and one fold. With an empty list the worker must wait, and with None nothing is left."""

    def advanced(self, key: str, step: int) -> bool:
        """False asks the worker to save the job and hand it back."""

    def handed_back(self, key: str) -> None: ...

    def finished(self, key: str) -> None:
        """The checkpoint is on disk."""

    def used(self, usage: dict[str, float]) -> None:
        """A unit has ended, with these fields of the engine's `Usage`."""

    def preparing(self, text: str) -> None:
        """Says for the progress bar what holds the worker up before its first step."""

    def notice(self, text: str) -> None: ...

    def done(self) -> None:
        """The worker has written all its files, and ends."""


class OverLink:
    """Stands for the `Parent` in a worker. Each call travels as the method's name and its arguments."""

    def __init__(self, link: Connection) -> None:
        self._link, self._turn = link, threading.Lock()

    def __getattr__(self, name: str) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            with self._turn:  # The thread that writes files calls too.
                self._link.send((name, arguments))
                return self._link.recv()

        return call


def write_plan(file: IO[bytes], plan: Plan) -> Extents:
    """Any number of processes can map one copy of the signals from this file."""
    buffers: list[pickle.PickleBuffer] = []
    pickled, extents = cloudpickle.dumps(plan, protocol=5, buffer_callback=buffers.append), []
    for buffer in (pickle.PickleBuffer(pickled), *buffers):
        start = file.seek(-file.tell() % ALIGNMENT, 1)
        extents.append((start, start + file.write(buffer.raw())))
    file.flush()
    return extents


def map_plan(descriptor: int, extents: Extents) -> Plan:
    mapped = memoryview(mmap.mmap(descriptor, 0, access=mmap.ACCESS_READ))
    pickled, *buffers = (mapped[start:stop] for start, stop in extents)
    return pickle.loads(pickled, buffers=buffers)
