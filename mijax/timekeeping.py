"""Where a process's time goes."""

import contextlib
import threading
import time
from collections import Counter
from collections.abc import Iterator

# While threads do different things, the time counts for the one that comes first here. So work that is hidden behind
# training counts for nothing, and the kinds add up to the time that has passed.
KINDS = ("training", "scoring", "tuning", "features", "compiling", "storing", "waiting")


class Clock:
    def __init__(self) -> None:
        self._seconds: Counter[str] = Counter()
        self._stacks: dict[int, list[str]] = {}
        self._since, self._lock = time.perf_counter(), threading.RLock()

    @contextlib.contextmanager
    def doing(self, kind: str) -> Iterator[None]:
        """Within another such block of the same thread, the inner one counts."""
        with self._lock:
            self.read()
            (stack := self._stacks.setdefault(threading.get_ident(), [])).append(kind)
        try:
            yield
        finally:
            with self._lock:
                self.read()
                stack.pop()

    def read(self) -> Counter[str]:
        """The seconds of each kind so far."""
        with self._lock:
            now, kinds = time.perf_counter(), (stack[-1] for stack in self._stacks.values() if stack)
            self._seconds[min(kinds, key=KINDS.index, default=KINDS[-1])] += now - self._since  # type: ignore[assignment]
            self._since = now
            return self._seconds.copy()


clock = Clock()
