"""Where a live decoder's samples come from."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from threading import Event
from typing import Protocol

import numpy as np

from mijax.decoding.given import Given
from mijax.live.recordings import Origin

CHUNK_SECONDS, UNPACED_CHUNK_SECONDS = 0.02, 10.0


@dataclass(frozen=True)
class Chunk:
    """The next µV, shaped (channel, sample). It may be empty, so that a silent source does not hold everything up.

    Attributes:
        arrived: They may have been waiting since then, by `time.perf_counter`. In a replay they are never late.
        stamps: Each sample's time on this machine's clock of LSL, if they came from a stream.
    """

    samples: np.ndarray
    arrived: float = math.inf
    stamps: np.ndarray | None = None


class Source(Protocol):
    """`like` tells the channels and the rate of its samples, and `state` says in a word how it is doing."""

    origin: Origin
    like: Given
    state: str

    def chunks(self, stop: Event) -> Iterator[Chunk]:
        """After `stop`, it still gives what has already arrived."""


class Replay:
    """A recording at a multiple of its own `speed`, or with 0 as fast as it is taken."""

    def __init__(self, origin: Origin, like: Given, speed: float) -> None:
        self.origin, self.like, self.state, self._speed = origin, like, "replaying", speed or math.inf

    def chunks(self, stop: Event) -> Iterator[Chunk]:
        assert self.like.sfreq
        signals, per_second = self.like.signals, self.like.sfreq * self._speed
        size = math.ceil(min(CHUNK_SECONDS * per_second, UNPACED_CHUNK_SECONDS * self.like.sfreq))
        began = time.perf_counter()
        for start in range(0, signals.shape[1], size):
            if stop.is_set():
                return
            samples = signals[:, start : start + size]
            time.sleep(max(began + (start + samples.shape[1]) / per_second - time.perf_counter(), 0))
            yield Chunk(samples)
