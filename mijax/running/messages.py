"""All that passes between the parent and its workers.

The parent sends each worker one `Assignment`. From then on the worker asks and the parent answers. The type in a
request's base class is that of its answer.
"""

import mmap
import pickle
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Generic, Protocol, TypeVar

import cloudpickle

from mijax.planning.plan import Plan
from mijax.running.hardware import Hardware
from mijax.settings.compute import Compute

Answer = TypeVar("Answer")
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


class Asks(Generic[Answer]):
    """A request that is answered with an `Answer`."""


class NextUnit(Asks[UnitOffer | None]):
    """The worker is ready to compile another shape. The answer None means that nothing is left."""


class NextJob(Asks[str | None]):
    """The worker has a free lane, and wants the key of another job of its present shape."""


class NextScorings(Asks[list[str] | None]):
    """The worker has no more to train, and wants the keys of the scorings of one parent and one fold.

    An empty list asks it to wait, since another worker still trains a parent. None means that nothing is left.
    """


@dataclass(frozen=True)
class Advanced(Asks[bool]):
    """A job has come to this step. The answer False asks the worker to save it and hand it back."""

    key: str
    step: int


@dataclass(frozen=True)
class HandedBack(Asks[None]):
    key: str


@dataclass(frozen=True)
class Finished(Asks[None]):
    """The job's checkpoint is on disk."""

    key: str


@dataclass(frozen=True)
class Used(Asks[None]):
    """The fields of the engine's `Usage`, for a unit that has ended."""

    usage: dict[str, float]


@dataclass(frozen=True)
class Preparing(Asks[None]):
    """What holds the worker up before its first step, in words for the progress bar."""

    text: str


@dataclass(frozen=True)
class Notice(Asks[None]):
    text: str


class Done(Asks[None]):
    """The worker has written all its files, and ends."""


Request = NextUnit | NextJob | NextScorings | Advanced | HandedBack | Finished | Used | Preparing | Notice | Done


class Ask(Protocol):
    def __call__(self, request: Asks[Answer], /) -> Answer: ...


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
