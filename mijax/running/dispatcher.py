"""Hands a host's workers their jobs, and hears of their progress."""

import contextlib
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from multiprocessing.connection import wait
from typing import Any

from mijax.errors import RunError
from mijax.planning.jobs import Entry, jobs_among, trained_for
from mijax.planning.plan import Plan
from mijax.planning.units import accelerator_seconds, useful_width
from mijax.running import messages
from mijax.running.hardware import Hardware, native_parts, settle_conv
from mijax.running.pool import WorkerPool, worker_count
from mijax.running.processes import Child, postponed_signals
from mijax.running.scheduler import Scheduler, ScoringQueue
from mijax.running.status import Status, Watcher
from mijax.storage.directory import RunDirectory
from mijax.storage.timing import WorkerTime

MERGE_SHARE = 0.01  # Merging takes longer as a study grows, so it is done seldom enough to keep to this share of time.
NOTE_SECONDS, WATCH_SECONDS = 2.0, 0.5
SAVING_SECONDS = 25.0  # SLURM by default kills a process 30 s after its SIGTERM.


@dataclass
class Crew:
    """The workers on one kind of hardware, and what is theirs to do.

    Attributes:
        homes: For each table of features, the worker that computed it first.
        demands: For a worker and a method, what its tuner is told.
    """

    hardware: Hardware
    conv: str | None = None
    workers: list[Child] = field(default_factory=list)
    scheduler: Scheduler = field(default_factory=lambda: Scheduler([], 0, False, lambda job: 0))
    scorings: ScoringQueue = field(default_factory=lambda: ScoringQueue([], ()))
    homes: dict[str, int] = field(default_factory=dict)
    demands: dict[tuple[int, str], tuple[int, float]] = field(default_factory=dict)


class Dispatcher(messages.Parent):
    """Its workers stay from one call of `run` to the next, until it is closed.

    Attributes:
        times: Where each worker's time went. It is filled on closing.
    """

    def __init__(self, plan: Plan, directory: RunDirectory, pool: WorkerPool, part: str, watch: Watcher) -> None:
        self._plan, self._directory, self._pool, self._part, self._watch = plan, directory, pool, part, watch
        self._crews: dict[Hardware, Crew] = {}
        self._links: dict[Any, tuple[Crew, int]] = {}
        self._waiting: set[Any] = set()  # The workers at these links have asked to be told of new work.
        self._running: set[str] = set()
        self._unsaved: set[str] = set()  # These running jobs have steps that would be lost.
        self._noticed: set[str] = set()
        self._signals: list[int] = []
        self._closing = False
        self.times: list[WorkerTime] = []

    def run(self, status: Status, merge: Callable[[], None]) -> None:
        """Returns once the missing jobs are finished. After a signal, it has them saved and raises."""
        self._status, hardware = status, self._pool.hardware
        self._watch(status)
        shares: dict[Hardware, list[Entry]] = {}
        for entry in status.missing.values():
            shares.setdefault(
                hardware.host if entry.suits_a_core and hardware.kind != "cores" else hardware, []
            ).append(entry)
        for own, entries in shares.items():
            self._engage(self._crews.setdefault(own, Crew(own)), entries)
        with postponed_signals() as self._signals:
            self._serve(merge)
        if status.finished < len(status.missing):
            raise RunError("Stopped by a signal. Finished work is kept: the same study goes on from here.")

    def close(self) -> None:
        self._closing = True
        while self._links:
            self._answer()

    def _engage(self, crew: Crew, entries: Sequence[Entry]) -> None:
        def tell(text: str) -> None:
            self._status.notices.append(text)
            self._watch(self._status)

        pool, own = self._pool, crew.hardware == self._pool.hardware
        stated, width = (pool.compute.conv, pool.compute.lane_width or 1) if own else (None, 1)
        count = max(worker_count(entries, crew.hardware, width), len(crew.workers))
        for number in range(count):  # They import JAX while the C++ is built.
            pool.spawned(crew.hardware, number)
        if not crew.workers:  # The workers keep their lowering, so it must also suit the rounds to come.
            coming = self._plan.entries if self._plan.contests and own else entries
            crew.conv = settle_conv(stated, crew.hardware, native_parts(trained_for(coming)), tell)
        for number in range(len(crew.workers), count):
            crew.workers.append(pool.assign(crew.hardware, number, count, self._plan, self._directory.path, crew.conv))
            self._links[crew.workers[-1].link] = crew, number
        take_turns = crew.hardware.kind == "cores" and width == 1
        crew.scheduler = Scheduler(jobs_among(entries), count, take_turns, self._status.remaining, crew.homes)
        crew.scorings, crew.demands = ScoringQueue(entries, self._status.missing), {}

    def _serve(self, merge: Callable[[], None]) -> None:
        status, merged, next_merge, next_note, deadline = self._status, 0, 0.0, 0.0, math.inf
        while status.finished < len(status.missing) and time.monotonic() < deadline:
            if self._signals and not self._unsaved:
                return
            self._answer()
            self._watch(status)
            now = time.monotonic()
            if self._signals:
                deadline = min(deadline, now + SAVING_SECONDS)
            elif merged < status.finished < len(status.missing) and now >= next_merge:
                with contextlib.suppress(PermissionError):  # On Windows, a spreadsheet may be holding a table open.
                    merge()
                merged, next_merge = status.finished, now + (time.monotonic() - now) / MERGE_SHARE
            if self._running and now >= next_note:
                self._directory.note_running(self._part, {key: status.steps.get(key, 0) for key in self._running})
                next_note = now + (NOTE_SECONDS if status.cost_done else 0)  # The first steps are told at once.

    def _answer(self) -> None:
        """Wakes the workers that have something to do, and answers whoever calls within a moment."""
        for link in list(self._waiting):
            crew, number = self._links[link]
            if self._closing or (not self._signals and (crew.scheduler.waiting or crew.scorings.ready)):
                self._waiting.remove(link)
                crew.workers[number].send(not self._closing)
        for link in wait(list(self._links), timeout=WATCH_SECONDS):
            self._link, (self._crew, self._asking) = link, self._links[link]
            name, arguments = self._crew.workers[self._asking].receive()
            answer = getattr(self, name)(*arguments)
            if self._link not in self._waiting:
                self._crew.workers[self._asking].send(answer)

    def next_unit(self, held: list[str]) -> messages.UnitOffer | None:
        shapes = [self._plan.job(key).blueprint for key in held]
        if self._signals or not (unit := self._crew.scheduler.next_unit(self._asking, shapes)):
            return None
        examples = tuple({job.features: job.key for job in unit}.values())
        if self._crew.hardware.kind == "cores":
            return messages.UnitOffer(examples, len(unit))
        return messages.UnitOffer(examples, len(unit), *self._demand(unit[0].cell.method))

    def _demand(self, method: str) -> tuple[int, float]:
        crew, key = self._crew, (self._asking, method)
        if key not in crew.demands:
            units = [unit for unit in crew.scheduler.units(self._asking) if unit[0].cell.method == method]
            devices = crew.hardware.devices // crew.hardware.workers
            most_lanes = max(useful_width(unit[0], -(-len(unit) // devices)) for unit in units)
            crew.demands[key] = most_lanes, sum(map(accelerator_seconds, units)) / devices
        return crew.demands[key]

    def next_job(self, unit: str) -> str | None:
        while not self._signals and (job := self._crew.scheduler.take(self._asking, self._plan.job(unit).blueprint)):
            if job.keeps_checkpoint or not self._directory.record(job.key):
                self._running.add(job.key)
                self._crew.homes.setdefault(job.features, self._asking)
                return job.key
            self.finished(job.key)  # Another part of the study has done it meanwhile.
        return None

    def next_scorings(self) -> list[str]:
        keys = [] if self._signals else self._crew.scorings.take()
        self._running.update(keys)
        return keys

    def wait(self) -> bool:
        self._waiting.add(self._link)  # It gets its answer when it is woken.
        return True

    def advanced(self, steps: dict[str, int]) -> list[bool]:
        for key, step in steps.items():
            self._status.advance(key, step)
        self._unsaved.update(steps)
        jobs = (self._status.missing[key].job for key in steps)
        return [not (self._signals or self._crew.scheduler.should_give_way(job)) for job in jobs]

    def handed_back(self, key: str) -> None:
        self._crew.scheduler.put_back(self._asking, self._status.missing[key].job)
        self._release(key)

    def finished(self, key: str) -> None:
        self._status.finish(key)
        for crew in self._crews.values():
            crew.scorings.note_finished(key)
        self._release(key)

    def scored(self, record: dict[str, Any]) -> None:
        self._directory.scores.add(record)
        self.finished(record["key"])

    def used(self, usage: dict[str, float]) -> None:
        self._status.usage.update(usage)

    def preparing(self, text: str) -> None:
        self._status.waiting_for = text

    def notice(self, text: str) -> None:
        if text not in self._noticed:  # Every worker and every cell may meet the same fault of a session.
            self._noticed.add(text)
            self._status.notices.append(text)

    def done(self, seconds: dict[str, float], programs: int) -> None:
        starting = max(time.time() - self._pool.started - sum(seconds.values()), 0)
        device = f"{self._crew.hardware.device_name} {self._asking + 1}"
        self.times.append(WorkerTime(self._part, device, programs, {"starting": starting} | seconds))
        del self._links[self._link]

    def _release(self, key: str) -> None:
        self._running.discard(key)
        self._unsaved.discard(key)
