"""Threads that keep an accelerator fed, each with one unit.

A feeder compiles its unit's programs on the host, and then waits for a turn on the device. A few have their turn at
once, so that the device works for one while another computes features or hands its finished jobs on.
"""

import contextlib
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

TURNS = 3
FEWEST, MOST = TURNS + 1, 8  # Beyond the most, tracing in Python would limit how fast they compile.


class Feeders:
    def __init__(self, cores: int, memory: float) -> None:
        """`cores` are the host's for this device, and `memory` is the device's in bytes."""
        self._count, self._memory = min(max(cores, FEWEST), MOST), memory
        self._threads = ThreadPoolExecutor(self._count)
        self._running: dict[Future[None], str] = {}
        self._on_device: list[float] = []
        self._line: deque[object] = deque()
        self._change = threading.Condition()

    @property
    def units(self) -> list[str]:
        return list(self._running.values())

    def feed(self, unit: str, work: Callable[[], None]) -> None:
        """It returns once a feeder is free for another unit."""
        self._running[self._threads.submit(work)] = unit
        if len(self._running) == self._count:
            self.wait_for_one()

    def wait_for_one(self) -> None:
        """A feeder's failure surfaces here."""
        for ended in wait(self._running, return_when=FIRST_COMPLETED).done:
            del self._running[ended]
            ended.result()

    def wait_for_all(self) -> None:
        while self._running:
            self.wait_for_one()

    @contextlib.contextmanager
    def turn(self, needed: float) -> Iterator[None]:
        """Waits until the device has room for so many more bytes, or is free. The first to ask comes first."""

        def has_room() -> bool:
            fits = len(self._on_device) < TURNS and sum(self._on_device) + needed <= self._memory
            return self._line[0] is ticket and (fits or not self._on_device)

        with self._change:
            self._line.append(ticket := object())
            self._change.wait_for(has_room)
            self._line.popleft()
            self._on_device.append(needed)
            self._change.notify_all()
        try:
            yield
        finally:
            with self._change:
                self._on_device.remove(needed)
                self._change.notify_all()
