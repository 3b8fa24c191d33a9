"""A plan in a file, from which any number of processes map one copy of the signals."""

import mmap
import pickle
from typing import IO

import cloudpickle

from mijax.planning.plan import Plan

Extents = list[tuple[int, int]]  # of the pickle, then of each array
ALIGNMENT = 64


def write_plan(file: IO[bytes], plan: Plan) -> Extents:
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
