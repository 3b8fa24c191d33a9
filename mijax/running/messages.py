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
    """Jobs of one shape that a worker can expect to get.

    Attributes:
        examples: The key of one job for each table of features. The first also stands for the unit in messages.
        most_lanes, seconds: For the tuner, the most lanes that any of the worker's units of this method can use, and
            how long they are expected to take together.
    """

    examples: tuple[str, ...]
    jobs: int
    most_lanes: int = 1
    seconds: float = 0.0


class Parent(Protocol):
    """What a worker may ask of its parent, or tell it. Jobs and scorings go by their keys."""

    def next_unit(self, held: list[str]) -> UnitOffer | None:
        """The worker is ready to compile another shape than those of the units that it holds."""

    def next_job(self, unit: str) -> str | None:
        """The worker has a free lane for a job of that unit."""

    def next_scorings(self) -> list[str]:
        """Those of one parent and one fold, if any are ready."""

    def wait(self) -> bool:
        """The worker is idle, and has written all its files. The answer comes with new work, or is False at the end."""

    def advanced(self, steps: dict[str, int]) -> list[bool]:
        """For each job, False asks the worker to save it and hand it back."""

    def handed_back(self, key: str) -> None: ...

    def finished(self, key: str) -> None:
        """The checkpoint is on disk."""

    def scored(self, record: dict[str, Any]) -> None:
        """A job that keeps no checkpoint has ended."""

    def used(self, usage: dict[str, float]) -> None:
        """A unit has ended, with these fields of the engine's `Usage`."""

    def preparing(self, text: str) -> None:
        """Says for the progress bar what holds the worker up before its first step."""

    def notice(self, text: str) -> None: ...

    def done(self, seconds: dict[str, float], programs: int) -> None:
        """The worker ends. It spent so many seconds on each kind of work, and compiled so many programs."""


class OverLink:
    """Stands for the `Parent` in a worker. Each call travels as the method's name and its arguments."""

    def __init__(self, link: Connection) -> None:
        self._link, self._turn = link, threading.Lock()

    def __getattr__(self, name: str) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            with self._turn:  # Several threads call.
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
