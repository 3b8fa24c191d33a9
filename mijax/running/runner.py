"""The parent's side of a study: starts workers, hands out jobs, and keeps the tables current."""

import math
import time
from collections.abc import Callable, Sequence
from multiprocessing.connection import wait
from typing import Any

from mijax.engine.blueprint import Blueprint
from mijax.errors import RunError
from mijax.machine import memory_bytes
from mijax.planning.plan import Job, Plan
from mijax.running.hardware import Hardware
from mijax.running.lowering import settle_conv
from mijax.running.pool import WorkerPool
from mijax.running.processes import Worker
from mijax.running.scheduler import Scheduler
from mijax.running.signals import postponed_signals
from mijax.running.status import Status, Watcher
from mijax.storage.directory import RunDirectory

MERGE_SHARE = 0.01  # of the time; merging grows with the study, so it is done ever more seldom
NOTE_SECONDS = 2.0
SAVING_SECONDS = 25.0  # SLURM by default kills 30 s after its SIGTERM


def worker_count(jobs: Sequence[Job], hardware: Hardware) -> int:
    needed = max(job.worker_bytes for job in jobs) if hardware.on_cpu else 1  # an accelerator has its own memory
    return max(min(hardware.workers, len(jobs), int(0.8 * memory_bytes() // needed)), 1)


class Runner:
    def __init__(self, plan: Plan, status: Status, directory: RunDirectory, pool: WorkerPool, part: str) -> None:
        self.plan, self.status, self.directory, self.pool, self.part = plan, status, directory, pool, part
        missing = list(status.missing.values())
        self.workers = worker_count(missing, pool.hardware) if missing else 0
        take_turns = pool.hardware.kind == "cores" and (pool.compute.lane_width or 1) == 1
        self.scheduler = Scheduler(missing, self.workers, take_turns, status.remaining)
        self._shape_of: dict[int, Blueprint] = {}
        self._running: set[str] = set()
        self._unsaved: set[str] = set()  # of those, the ones that have trained
        self._signals: list[int] = []

    def run(self, merge: Callable[[], None], watch: Watcher) -> None:
        def tell(text: str) -> None:
            self.status.notices.append(text)
            watch(self.status)

        watch(self.status)
        try:
            if self.status.missing:
                wanted = any(job.blueprint.native_ops for job in self.status.missing.values())
                conv = settle_conv(self.pool.compute.conv, self.pool.hardware, wanted, tell)
                workers = self.pool.start(self.plan, self.directory.path, self.workers, conv)
                with postponed_signals() as self._signals:
                    self._serve(workers, merge, watch)
        finally:
            self.pool.stop()  # before the directory's lock is released
        if self.status.finished < len(self.status.missing):
            raise RunError("Stopped by a signal. Finished work is kept: the same study goes on from here.")

    def _serve(self, workers: list[Worker], merge: Callable[[], None], watch: Watcher) -> None:
        busy, status = {worker.link: number for number, worker in enumerate(workers)}, self.status
        merged, next_merge, next_note, deadline = 0, 0.0, 0.0, math.inf
        while busy and time.monotonic() < deadline and (self._unsaved or not self._signals):
            ready: list[Any] = wait(list(busy), timeout=0.5)
            for link in ready:
                number = busy[link]
                request, *arguments = workers[number].receive()
                if request == "idle":
                    del busy[link]
                else:
                    workers[number].send(getattr(self, f"_on_{request}")(number, *arguments))
            watch(status)
            now = time.monotonic()
            if self._signals:
                deadline = min(deadline, now + SAVING_SECONDS)
            elif merged < status.finished < len(status.missing) and now >= next_merge:
                merge()
                merged, next_merge = status.finished, now + (time.monotonic() - now) / MERGE_SHARE
            if self._running and now >= next_note:
                self.directory.note_running(self.part, {key: status.steps.get(key, 0) for key in self._running})
                next_note = now + NOTE_SECONDS

    def _on_next(self, worker: int) -> tuple[str, int, int] | None:
        """The first job of the worker's next unit, and the unit's jobs and different features."""
        unit = [] if self._signals else self.scheduler.next_unit(worker)
        if not unit:
            return None
        self._shape_of[worker] = unit[0].blueprint
        key = self._on_more(worker)
        return (key, len(unit), len({job.features for job in unit})) if key else None

    def _on_more(self, worker: int) -> str | None:
        job = None if self._signals else self.scheduler.take(worker, self._shape_of[worker])
        if job is None:
            return None
        self._running.add(job.key)
        return job.key

    def _on_advanced(self, worker: int, key: str, step: int) -> bool:
        self.status.advance(key, step)
        self._unsaved.add(key)
        return not (self._signals or self.scheduler.should_give_way(self.status.missing[key]))

    def _on_back(self, worker: int, key: str) -> None:
        self.scheduler.put_back(worker, self.status.missing[key])
        self._release(key)

    def _on_finished(self, worker: int, key: str) -> None:
        self.status.finish(key)
        self._release(key)

    def _on_used(self, worker: int, usage: dict[str, int]) -> None:
        self.status.usage.update(usage)

    def _on_preparing(self, worker: int, text: str) -> None:
        self.status.waiting_for = text

    def _on_notice(self, worker: int, text: str) -> None:
        self.status.notices.append(text)

    def _release(self, key: str) -> None:
        self._running.discard(key)
        self._unsaved.discard(key)
