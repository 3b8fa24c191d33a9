"""Decides which of a host's workers trains which job."""

import itertools
from collections import deque
from collections.abc import Callable, Sequence

from mijax.engine.blueprint import Blueprint
from mijax.planning.jobs import Entry, Job, Scoring
from mijax.planning.units import among_workers

SWAP_MARGIN_SECONDS = 4.0


class Scheduler:
    """Each worker has its own units. One that runs out takes over a unit, or half of one, from the busiest.

    With `take_turns`, the last few jobs of a study share the workers: a running job makes way for a waiting one that
    has more left to do. Nine jobs on two cores then last four and a half jobs' time, and not five.
    """

    def __init__(self, jobs: Sequence[Job], workers: int, take_turns: bool, remaining: Callable[[Job], float]) -> None:
        self._take_turns, self._remaining = take_turns, remaining
        begun_first = sorted(jobs, key=lambda job: remaining(job) == job.cost)
        self._queues = [deque(share) for share in among_workers(begun_first, workers)]

    def next_unit(self, worker: int) -> list[Job]:
        """The jobs that the worker can expect from `take`, if it now compiles their shape."""
        if self._near_end():
            return [self._longest_waiting()]
        own = self._queues[worker] or self._take_over(worker, None)
        return list(itertools.takewhile(lambda job: job.blueprint == own[0].blueprint, own))

    def take(self, worker: int, blueprint: Blueprint) -> Job | None:
        """The worker's next job, if it has this shape."""
        if self._near_end():
            job = self._longest_waiting()
            queue = next(queue for queue in self._queues if job in queue)
        elif queue := self._queues[worker] or self._take_over(worker, blueprint):
            job = queue[0]
        else:
            return None
        if job.blueprint != blueprint:
            return None
        queue.remove(job)
        return job

    def should_give_way(self, job: Job) -> bool:
        if not self._near_end() or self._waiting() == len(self._queues):
            return False
        return self._remaining(self._longest_waiting()) > self._remaining(job) + SWAP_MARGIN_SECONDS

    def put_back(self, worker: int, job: Job) -> None:
        self._queues[worker].appendleft(job)

    def _take_over(self, worker: int, blueprint: Blueprint | None) -> deque[Job]:
        own = self._queues[worker]
        others = [queue for queue in self._queues if queue and blueprint in (None, queue[-1].blueprint)]
        if others:
            busiest = max(others, key=lambda queue: sum(map(self._remaining, queue)))
            last = sum(
                1 for _ in itertools.takewhile(lambda j: j.blueprint == busiest[-1].blueprint, reversed(busiest))
            )
            own.extendleft(busiest.pop() for _ in range(last if last < len(busiest) else (last + 1) // 2))
        return own

    def _waiting(self) -> int:
        return sum(map(len, self._queues))

    def _near_end(self) -> bool:
        # A job that was just put back counts too, hence the equality.
        return self._take_turns and len(self._queues) > 1 and 0 < self._waiting() <= len(self._queues)

    def _longest_waiting(self) -> Job:
        return max((job for queue in self._queues for job in queue), key=self._remaining)


class ScoringQueue:
    """Hands out the scorings of finished parents, those of one parent and one fold at a time."""

    def __init__(self, missing: Sequence[Entry]) -> None:
        folds: dict[str, dict[str, list[str]]] = {}
        for scoring in (entry for entry in missing if isinstance(entry, Scoring)):
            folds.setdefault(scoring.parent.key, {}).setdefault(scoring.fold.name, []).append(scoring.key)
        self._waiting = {job.key: folds.pop(job.key) for job in missing if job.key in folds}
        self._ready = deque(keys for own in folds.values() for keys in own.values())

    def note_finished(self, key: str) -> None:
        self._ready.extend(self._waiting.pop(key, {}).values())

    def take(self) -> list[str] | None:
        """The list is empty while all that are left wait for their parents."""
        return self._ready.popleft() if self._ready else [] if self._waiting else None
