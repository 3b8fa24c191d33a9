"""Decides which worker trains which job."""

from collections import deque
from collections.abc import Sequence

from mijax.engine.blueprint import Blueprint
from mijax.planning.plan import Job

SWAP_MARGIN_SECONDS = 4.0


class Scheduler:
    """Workers stay with a compiled shape while it has jobs, and start on different shapes so that each compiles once.

    The last jobs take turns, so that nine jobs on two cores last four and a half jobs' time, not five.
    """

    def __init__(self, jobs: Sequence[Job], workers: int, take_turns: bool, steps_done: dict[str, int]) -> None:
        self._workers, self._take_turns = workers, take_turns
        self._steps_done = steps_done
        self._queues: dict[Blueprint, deque[Job]] = {}
        for job in sorted(jobs, key=lambda job: job.key not in steps_done):
            self._queues.setdefault(job.blueprint, deque()).append(job)
        self._waiting = len(jobs)
        self._shape_of: dict[int, Blueprint] = {}

    def remaining(self, job: Job) -> float:
        return job.cost - self._steps_done.get(job.key, 0) * job.step_cost

    def take(self, worker: int, blueprint: Blueprint | None = None) -> Job | None:
        """The worker's next job. If it names a blueprint, only a job that has it."""
        if not self._queues or (blueprint and blueprint not in self._queues):
            return None
        job = self._longest_waiting() if self._near_end() else self._queues[blueprint or self._next_shape()][0]
        if blueprint and job.blueprint != blueprint:
            return None
        self._queues[job.blueprint].remove(job)
        if not self._queues[job.blueprint]:
            del self._queues[job.blueprint]
        self._waiting -= 1
        self._shape_of[worker] = job.blueprint
        return job

    def advance(self, job: Job, steps: int) -> int:
        """Notes a job's progress, and returns how many of its steps are new."""
        before, self._steps_done[job.key] = self._steps_done.get(job.key, 0), steps
        return max(steps - before, 0)

    def should_give_way(self, job: Job) -> bool:
        if not self._near_end() or self._waiting == self._workers:
            return False
        return self.remaining(self._longest_waiting()) > self.remaining(job) + SWAP_MARGIN_SECONDS

    def put_back(self, job: Job) -> None:
        self._queues.setdefault(job.blueprint, deque()).appendleft(job)
        self._waiting += 1

    def _near_end(self) -> bool:
        # A job that was just put back counts too, hence the equality.
        return self._take_turns and self._workers > 1 and 0 < self._waiting <= self._workers

    def _longest_waiting(self) -> Job:
        return max((job for queue in self._queues.values() for job in queue), key=self.remaining)

    def _next_shape(self) -> Blueprint:
        busy = list(self._shape_of.values())
        return min(self._queues, key=lambda shape: (busy.count(shape), -self._queues[shape][0].cost))
