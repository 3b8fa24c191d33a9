"""A study's progress: a bar on a terminal, plain lines elsewhere."""

import contextlib
import sys
import time
from collections import deque
from collections.abc import Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from mijax.running.status import Status, Watcher
from mijax.text import counted, duration, say

LINE_SECONDS = 15.0
RATE_SECONDS = 30.0


class Meter:
    """Words for a status, with the rate of the last half minute."""

    def __init__(self) -> None:
        self._marks: deque[tuple[float, int]] = deque()
        self._first_cost = 0.0
        self._first_time = 0.0

    def describe(self, status: Status) -> str:
        now, jobs = time.monotonic(), f"{status.reused + status.finished}/{status.jobs} jobs"
        if not status.cost_done:
            return f"{jobs}, {status.waiting_for}"
        if not self._first_cost:
            self._first_cost, self._first_time = status.cost_done, now
        if not self._marks or self._marks[-1][1] != status.trials:
            self._marks.append((now, status.trials))
        while len(self._marks) > 2 and now - self._marks[1][0] > RATE_SECONDS:
            self._marks.popleft()
        if status.cost_done == self._first_cost:
            return f"{jobs}, training"
        (start, before), (end, after) = self._marks[0], self._marks[-1]
        rate = f", {(after - before) / (end - start):,.0f} trials/s" if after > before else ""
        # Early stopping is expected to save the same share of the jobs to come.
        done, training = status.cost_done - self._first_cost, status.cost - status.cost_of_scorings
        training = (training - status.cost_done - status.cost_skipped) * done / (done + status.cost_skipped)
        left = (now - self._first_time) * (training + status.cost_of_scorings) / done
        return f"{jobs}{rate}, about {duration(max(left, 0))} left"


@contextlib.contextmanager
def watching() -> Iterator[Watcher]:
    meter, next_line, began = Meter(), 0.0, False
    introduced: Status | None = None
    columns = (BarColumn(), TextColumn("{task.percentage:3.0f}%"), TextColumn("{task.description}"))
    bar = Progress(*columns, console=Console(stderr=True), refresh_per_second=2, transient=True)
    task, live = bar.add_task(""), sys.stderr.isatty()

    def watch(status: Status) -> None:
        nonlocal meter, next_line, introduced, began
        if status is not introduced:
            meter, introduced, title = Meter(), status, f"{status.title}: " if status.title else ""
            say(f"{title}{counted(status.jobs, 'job')}, {status.reused:,} already finished, on {status.place}.")
            if live:
                bar.start()
        while status.notices:
            say(status.notices.pop(0))
        text = meter.describe(status)
        bar.update(task, total=status.cost or 1, completed=status.cost_done + status.cost_skipped, description=text)
        if status.cost_done and not began:
            began, next_line = True, 0.0
        if not live and status.reused < status.jobs and time.monotonic() >= next_line:
            say(text)
            next_line = time.monotonic() + LINE_SECONDS

    try:
        yield watch
    finally:
        if live:
            bar.stop()
