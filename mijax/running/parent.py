"""The parent's side of a study: it claims the run directory, starts workers, hands out jobs and merges the tables."""

import contextlib
import dataclasses
import math
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import wait
from pathlib import Path
from typing import IO, Any

from mijax.engine.blueprint import Blueprint
from mijax.errors import InputError, RunError
from mijax.files import writing_to
from mijax.machine import allowed_cores, memory_bytes, require_memory
from mijax.planning import costs
from mijax.planning.jobs import Entry, jobs_among, trained_for
from mijax.planning.plan import Plan
from mijax.planning.units import units_of
from mijax.running import messages
from mijax.running.hardware import (
    Hardware,
    any_native,
    environments,
    find_hardware,
    hardware_warnings,
    settle_conv,
    slow_model_notes,
)
from mijax.running.hosts import Share, launch_warnings, launched, own_share
from mijax.running.processes import Child, postponed_signals
from mijax.running.scheduler import Scheduler, ScoringQueue
from mijax.running.status import Status, Watcher
from mijax.settings.compute import Compute
from mijax.storage.directory import PartTakenError, RunDirectory
from mijax.storage.manifest import make_manifest

WORKER_MODULE = "mijax.running.worker"
MERGE_SHARE = 0.01  # Merging takes longer as a study grows, so it is done seldom enough to keep to this share of time.
NOTE_SECONDS = 2.0
SAVING_SECONDS = 25.0  # SLURM by default kills a process 30 s after its SIGTERM.


class WorkerPool:
    """The first worker starts at once, so that it imports JAX while the data is still being read."""

    def __init__(self, compute: Compute, plan_file: IO[bytes], stack: contextlib.ExitStack) -> None:
        self.compute, self.hardware = compute, find_hardware(compute.devices, compute.mesh)
        self._plan_file, self._stack = plan_file, stack
        self._first = self._spawn(environments(self.hardware)[0])

    def _spawn(self, environment: dict[str, str]) -> Child:
        worker = Child(WORKER_MODULE, environment, (self._plan_file.fileno(),))
        self._stack.callback(worker.stop)
        return worker

    def start(self, plan: Plan, out: Path, count: int, conv: str | None) -> list[Child]:
        workers = [self._first, *map(self._spawn, environments(self.hardware)[1:count])]
        extents, compute = messages.write_plan(self._plan_file, plan), dataclasses.replace(self.compute, conv=conv)
        # Studies that each use part of a machine would pin their workers to the same cores.
        free_cores = allowed_cores() if count < len(allowed_cores()) else None
        for worker in workers:
            worker.send(messages.Assignment(self._plan_file.fileno(), extents, out, self.hardware, compute, free_cores))
        return workers

    def stop(self) -> None:
        self._stack.close()


@contextlib.contextmanager
def worker_pool(compute: Compute) -> Iterator[WorkerPool]:
    with contextlib.ExitStack() as stack:
        with writing_to(Path(tempfile.gettempdir())):
            plan_file = stack.enter_context(tempfile.TemporaryFile())
        yield WorkerPool(compute, plan_file, stack)


def fetch_weights(jobs: Sequence[Entry]) -> None:
    for method in dict.fromkeys(job.method for job in trained_for(jobs)):
        method.fetch()


def execute(
    plan: Plan,
    out: Path,
    pool: WorkerPool,
    watch: Watcher,
    command: str,
    share: Share | None = None,
    locks: contextlib.ExitStack | None = None,
) -> bool:
    """Trains the missing jobs of `share`, by default this process's own. True if the study is then complete.

    Given `locks`, the folder stays claimed until the caller closes those.
    """
    directory, manifest, compute = RunDirectory(out), make_manifest(plan, command), pool.compute
    share = share or own_share(plan.entries, compute)

    def merge() -> None:
        directory.write_tables(manifest)

    with writing_to(out), contextlib.ExitStack() as stack:
        directory.require_usable()
        if pool.hardware.on_cpu:
            require_room_for_lanes(share.jobs, compute.lane_width or 1)
        fetch_weights(share.jobs)
        try:
            part = (locks or stack).enter_context(directory.claimed(manifest, share.part, share.split, share.jobs))
        except PartTakenError:
            if not (compute.shard and (ranks := launched()) and ranks.count > 1):
                raise
            status = Status([], directory, str(pool.hardware))
            status.notices.append(
                f"Another rank has --shard {compute.shard}. Give each its own, or leave the flag out."
            )
            watch(status)
            return False
        status = Status(share.jobs, directory, str(pool.hardware))
        status.notices += hardware_warnings(pool.hardware) + launch_warnings(compute)
        status.notices += slow_model_notes(trained_for(status.missing.values()), pool.hardware)
        merge()  # The tables of an earlier study must not outlive its manifest.
        try:
            _Dispatcher(plan, status, directory, pool, part).run(merge, watch)
        except BaseException:
            with contextlib.suppress(OSError, InputError, RunError):
                merge()
            raise
        merge()
    return len(directory.finished(manifest)) == len(plan.entries)


def worker_bytes(jobs: Sequence[Entry], lane_width: int) -> float:
    """The most memory that one worker on a CPU takes. A unit fills no more lanes than it has jobs."""
    units = units_of(trained_for(jobs))
    return max((costs.worker_bytes(u[0].blueprint, u[0].size, min(lane_width, len(u))) for u in units), default=0.0)


def require_room_for_lanes(jobs: Sequence[Entry], lane_width: int) -> None:
    needed = worker_bytes(jobs, lane_width) - costs.RUNTIME_BYTES
    require_memory(needed, f"Training up to {lane_width:,} jobs at once", "Give a lower --lane-width.")


def worker_count(jobs: Sequence[Entry], hardware: Hardware, lane_width: int = 1) -> int:
    needed = worker_bytes(jobs, lane_width) if hardware.on_cpu else 1  # An accelerator has its own memory.
    return max(min(hardware.workers, len(jobs), int(0.8 * memory_bytes() // needed)), 1)


class _Dispatcher(messages.Parent):
    """Answers the workers until all jobs are finished, or until a signal has come and they are saved."""

    def __init__(self, plan: Plan, status: Status, directory: RunDirectory, pool: WorkerPool, part: str) -> None:
        self.plan, self.status, self.directory, self.pool, self.part = plan, status, directory, pool, part
        missing = list(status.missing.values())
        self.workers = worker_count(missing, pool.hardware, pool.compute.lane_width or 1) if missing else 0
        take_turns = pool.hardware.kind == "cores" and (pool.compute.lane_width or 1) == 1
        self.scheduler = Scheduler(jobs_among(missing), self.workers, take_turns, status.remaining)
        self._scorings = ScoringQueue(missing)
        self._shape_of: dict[int, Blueprint] = {}
        self._running: set[str] = set()
        self._unsaved: set[str] = set()  # These running jobs have steps that would be lost.
        self._signals: list[int] = []
        self._asking = 0  # This is the number of the worker that is being answered.

    def run(self, merge: Callable[[], None], watch: Watcher) -> None:
        def tell(text: str) -> None:
            self.status.notices.append(text)
            watch(self.status)

        watch(self.status)
        try:
            if self.status.missing:
                wanted = any_native(trained_for(self.status.missing.values()))
                conv = settle_conv(self.pool.compute.conv, self.pool.hardware, wanted, tell)
                workers = self.pool.start(self.plan, self.directory.path, self.workers, conv)
                with postponed_signals() as self._signals:
                    self._serve(workers, merge, watch)
        finally:
            self.pool.stop()  # The workers must end before the directory's lock is released.
        if self.status.finished < len(self.status.missing):
            raise RunError("Stopped by a signal. Finished work is kept: the same study goes on from here.")

    def _serve(self, workers: list[Child], merge: Callable[[], None], watch: Watcher) -> None:
        busy, status = {worker.link: number for number, worker in enumerate(workers)}, self.status
        merged, next_merge, next_note, deadline = 0, 0.0, 0.0, math.inf
        while busy and time.monotonic() < deadline and (self._unsaved or not self._signals):
            ready: list[Any] = wait(list(busy), timeout=0.5)
            for link in ready:
                self._asking = busy[link]
                name, arguments = workers[self._asking].receive()
                workers[self._asking].send(getattr(self, name)(*arguments))
                if name == "done":
                    del busy[link]
            watch(status)
            now = time.monotonic()
            if self._signals:
                deadline = min(deadline, now + SAVING_SECONDS)
            elif merged < status.finished < len(status.missing) and now >= next_merge:
                merge()
                merged, next_merge = status.finished, now + (time.monotonic() - now) / MERGE_SHARE
            if self._running and now >= next_note:
                self.directory.note_running(self.part, {key: status.steps.get(key, 0) for key in self._running})
                next_note = now + (NOTE_SECONDS if status.cost_done else 0)  # The first steps are told at once.

    def next_unit(self) -> messages.UnitOffer | None:
        if self._signals or not (unit := self.scheduler.next_unit(self._asking)):
            return None
        self._shape_of[self._asking] = unit[0].blueprint
        key = self.next_job()
        return messages.UnitOffer(key, len(unit), len({job.features for job in unit})) if key else None

    def next_job(self) -> str | None:
        if self._signals or not (job := self.scheduler.take(self._asking, self._shape_of[self._asking])):
            return None
        self._running.add(job.key)
        return job.key

    def next_scorings(self) -> list[str] | None:
        keys = None if self._signals else self._scorings.take()
        self._running.update(keys or ())
        return keys

    def advanced(self, key: str, step: int) -> bool:
        self.status.advance(key, step)
        self._unsaved.add(key)
        return not (self._signals or self.scheduler.should_give_way(self.status.missing[key].job))

    def handed_back(self, key: str) -> None:
        self.scheduler.put_back(self._asking, self.status.missing[key].job)
        self._release(key)

    def finished(self, key: str) -> None:
        self.status.finish(key)
        self._scorings.note_finished(key)
        self._release(key)

    def used(self, usage: dict[str, float]) -> None:
        self.status.usage.update(usage)

    def preparing(self, text: str) -> None:
        self.status.waiting_for = text

    def notice(self, text: str) -> None:
        self.status.notices.append(text)

    def done(self) -> None:
        pass

    def _release(self, key: str) -> None:
        self._running.discard(key)
        self._unsaved.discard(key)
