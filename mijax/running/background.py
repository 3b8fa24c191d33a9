"""Writes files while the device goes on training."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

BACKLOG_BYTES = 2**29


class Background:
    """Runs writes in order, on one thread. A failure surfaces at a later call."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1)
        self._pending: deque[tuple[Future[None], int]] = deque()

    def submit(self, write: Callable[[], None], size: int) -> None:
        """`size` is the bytes that it keeps alive. It waits while the disk is too far behind."""
        self._pending.append((self._thread.submit(write), size))
        self.check()

    def check(self, backlog: int = BACKLOG_BYTES) -> None:
        while self._pending and (self._pending[0][0].done() or sum(size for _, size in self._pending) > backlog):
            self._pending.popleft()[0].result()

    def drain(self) -> None:
        self.check(-1)

    def close(self) -> None:
        """Lets the writes end, so that a failure elsewhere loses no finished job."""
        self._thread.shutdown()
