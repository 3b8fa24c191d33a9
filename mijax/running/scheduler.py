"""Decides which of a host's workers trains which job."""

from collections import deque
from collections.abc import Callable, Collection, Mapping, Sequence

from mijax.engine.blueprint import Blueprint
from mijax.planning.jobs import Entry, Job, Scoring
from mijax.planning.units import among_workers, units_of

SWAP_MARGIN_SECONDS = 4.0
Queue = dict[Blueprint, deque[Job]]  # One worker's units, in their order.


class Scheduler:
    """Each worker has its own units. One that runs out takes over a unit, or half of one, from the busiest.

    With `take_turns`, the last few jobs of a study share the workers: a running job makes way for a waiting one that
    has more left to do. Nine jobs on two cores then last four and a half jobs' time, and not five.
    """

    def __init__(
        self,
        jobs: Sequence[Job],
        workers: int,
        take_turns: bool,
        remaining: Callable[[Job], float],
        homes: Mapping[str, int] | None = None,
    ) -> None:
        """`homes` has the worker that has computed each table of features before. Jobs then start out with theirs."""
        self._take_turns, self._remaining = take_turns, remaining
        begun_first = sorted(jobs, key=lambda job: remaining(job) == job.cost)
        if homes and all(job.features in homes for job in jobs):
            shares = [[job for job in begun_first if homes[job.features] == number] for number in range(workers)]
        else:
            shares = among_workers(begun_first, workers)
        self._queues: list[Queue] = [{unit[0].blueprint: deque(unit) for unit in units_of(own)} for own in shares]
        self.waiting = len(jobs)

    def units(self, worker: int) -> list[list[Job]]:
        return list(map(list, self._queues[worker].values()))

    def next_unit(self, worker: int, held: Collection[Blueprint] = ()) -> list[Job]:
        """The jobs that the worker can expect from `take`, if it now compiles a shape beside those that it holds."""
        if self._near_end():
            return [self._longest_waiting()]
        own = self._queues[worker] or self._take_over(worker, None)
        return next((list(unit) for blueprint, unit in own.items() if blueprint not in held), [])

    def take(self, worker: int, blueprint: Blueprint) -> Job | None:
        """The worker's next job of this shape."""
        if self._near_end():
            job = self._longest_waiting()
            queue = next(queue for queue in self._queues if job in queue.get(job.blueprint, ()))
        elif blueprint in (queue := self._queues[worker] or self._take_over(worker, blueprint)):
            job = queue[blueprint][0]
        else:
            return None
        if job.blueprint != blueprint:
            return None
        queue[blueprint].remove(job)
        if not queue[blueprint]:
            del queue[blueprint]
        self.waiting -= 1
        return job

    def should_give_way(self, job: Job) -> bool:
        if not self._near_end() or self.waiting == len(self._queues):
            return False
        return self._remaining(self._longest_waiting()) > self._remaining(job) + SWAP_MARGIN_SECONDS

    def put_back(self, worker: int, job: Job) -> None:
        self._queues[worker].setdefault(job.blueprint, deque()).appendleft(job)
        self.waiting += 1

    def _take_over(self, worker: int, blueprint: Blueprint | None) -> Queue:
        own = self._queues[worker]
        if others := [queue for queue in self._queues if queue and blueprint in (None, next(reversed(queue)))]:
            busiest = max(others, key=lambda queue: sum(self._remaining(x) for unit in queue.values() for x in unit))
            shape, last = next(reversed(busiest.items()))
            count = len(last) if len(busiest) > 1 else (len(last) + 1) // 2
            own.setdefault(shape, deque()).extendleft(last.pop() for _ in range(count))
            if not last:
                del busiest[shape]
        return own

    def _near_end(self) -> bool:
        # A job that was just put back counts too, hence the equality.
        return self._take_turns and len(self._queues) > 1 and 0 < self.waiting <= len(self._queues)

    def _longest_waiting(self) -> Job:
        return max((job for queue in self._queues for unit in queue.values() for job in unit), key=self._remaining)


class ScoringQueue:
    """Hands out the scorings of finished parents, those of one parent and one fold at a time."""

    def __init__(self, entries: Sequence[Entry], unfinished: Collection[str]) -> None:
        folds: dict[str, dict[str, list[str]]] = {}
        for scoring in (entry for entry in entries if isinstance(entry, Scoring)):
            folds.setdefault(scoring.parent.key, {}).setdefault(scoring.fold.name, []).append(scoring.key)
        self._waiting = {key: folds.pop(key) for key in list(folds) if key in unfinished}
        self.ready = deque(keys for own in folds.values() for keys in own.values())

    def note_finished(self, key: str) -> None:
        self.ready.extend(self._waiting.pop(key, {}).values())

    def take(self) -> list[str]:
        return self.ready.popleft() if self.ready else []
