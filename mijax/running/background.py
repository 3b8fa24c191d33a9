"""Writes files while the device goes on training."""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

BACKLOG_BYTES = 2**29


class Background:
    """Runs writes on threads of its own, those of one key in order. A failure surfaces at a later call."""

    def __init__(self, threads: int = 1) -> None:
        self._threads = [ThreadPoolExecutor(1) for _ in range(threads)]
        self._pending: deque[tuple[Future[None], int]] = deque()
        self._bytes, self._lock = 0, threading.Lock()

    def thread_of(self, key: str) -> int:
        return hash(key) % len(self._threads)

    def submit(self, key: str, write: Callable[[], None], size: int) -> None:
        """`size` is the bytes that it keeps alive. It waits while the disk is too far behind."""
        with self._lock:
            self._pending.append((self._threads[self.thread_of(key)].submit(write), size))
            self._bytes += size
        self.check()

    def check(self, backlog: int = BACKLOG_BYTES) -> None:
        with self._lock:
            while self._pending and (self._pending[0][0].done() or self._bytes > backlog):
                write, size = self._pending.popleft()
                self._bytes -= size
                write.result()

    def drain(self) -> None:
        self.check(-1)

    def close(self) -> None:
        """Lets the writes end, so that a failure elsewhere loses no finished job."""
        for thread in self._threads:
            thread.shutdown()
