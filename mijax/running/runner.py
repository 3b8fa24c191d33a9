"""The parent's side of a study: starts workers, hands out jobs, and keeps the tables current."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from multiprocessing.connection import wait
from typing import Any

from mijax.machine import memory_bytes
from mijax.planning import costs
from mijax.planning.plan import Job, Plan
from mijax.running.hardware import Hardware
from mijax.running.lowering import settle_conv
from mijax.running.pool import WorkerPool
from mijax.running.processes import Worker
from mijax.running.scheduler import Scheduler
from mijax.storage.directory import RunDirectory
from mijax.storage.snapshot import snapshot_step

MERGE_SHARE = 0.01  # of the time; merging grows with the study, so it is done ever more seldom


@dataclass
class Status:
    """A study's progress in this process. Costs are estimates, in `costs`' seconds."""

    hardware: Hardware
    jobs: int
    reused: int
    cost: float
    finished: int = 0
    failed: int = 0
    trials: int = 0  # trained on so far
    cost_done: float = 0.0
    cost_skipped: float = 0.0  # of epochs that early stopping saved
    notices: list[str] = field(default_factory=list)
    started: float = field(default_factory=time.monotonic)


Watcher = Callable[[Status], None]


def worker_count(jobs: Sequence[Job], hardware: Hardware) -> int:
    fitting = int(0.8 * memory_bytes() // max(job.worker_bytes for job in jobs))
    return max(min(hardware.workers, len(jobs), fitting), 1)


class Runner:
    def __init__(self, plan: Plan, jobs: Sequence[Job], directory: RunDirectory, pool: WorkerPool) -> None:
        self.plan, self.directory, self.pool = plan, directory, pool
        hardware = pool.hardware
        self.missing = {job.key: job for job in jobs if directory.record(job.key) is None}
        missing = list(self.missing.values())
        self.workers = worker_count(missing, hardware) if missing else 0
        paths = {key: directory.snapshot(key) for key in self.missing}
        steps = {key: snapshot_step(path) for key, path in paths.items() if path.exists()}
        take_turns = (pool.compute.lane_width or 1) == 1
        self.scheduler = Scheduler(missing, self.workers, take_turns, steps)
        self.status = Status(hardware, len(jobs), len(jobs) - len(missing), sum(map(self.scheduler.remaining, missing)))
        if steps:
            self.status.notices.append(f"Resuming {len(steps)} unfinished, {sum(steps.values()):,} steps in.")
        # Counted over the whole plan, so that a resumed study or another shard finds the same compiled programs.
        self._alike: dict[Any, list[str]] = {}
        for job in plan.jobs:
            self._alike.setdefault(job.blueprint, []).append(job.features)
        self._latest: dict[int, Job] = {}

    def run(self, merge: Callable[[], None], watch: Watcher) -> None:
        def tell(text: str) -> None:
            self.status.notices.append(text)
            watch(self.status)

        watch(self.status)
        try:
            if self.missing:
                wanted = any(job.blueprint.native_ops for job in self.missing.values())
                conv = settle_conv(self.pool.compute.conv, self.pool.hardware, wanted, tell)
                self._serve(self.pool.start(self.plan, self.directory.path, self.workers, conv), merge, watch)
        finally:
            self.pool.stop()  # before the directory's lock is released

    def _serve(self, workers: list[Worker], merge: Callable[[], None], watch: Watcher) -> None:
        busy = {worker.link: number for number, worker in enumerate(workers)}
        merged, next_merge = 0, 0.0
        while busy:
            ready: list[Any] = wait(list(busy), timeout=1.0)
            for link in ready:
                number = busy[link]
                request, *arguments = workers[number].receive()
                answer = getattr(self, f"_on_{request}")(number, *arguments)
                workers[number].send(answer)
                if request == "next" and answer is None:
                    del busy[link]
            watch(self.status)
            if merged < self.status.finished < len(self.missing) and (now := time.monotonic()) >= next_merge:
                merge()
                merged, next_merge = self.status.finished, now + (time.monotonic() - now) / MERGE_SHARE

    def _on_next(self, worker: int) -> tuple[str, int, int] | None:
        job = self.scheduler.take(worker)
        if job is None:
            return None
        self._latest[worker] = job
        features = self._alike[job.blueprint]
        return job.key, len(features), len(set(features))

    def _on_more(self, worker: int) -> str | None:
        job = self.scheduler.take(worker, self._latest[worker].blueprint)
        return job.key if job else None

    def _on_advanced(self, worker: int, key: str, step: int) -> bool:
        job = self.missing[key]
        steps = self.scheduler.advance(job, step)
        self.status.trials += steps * job.blueprint.batch
        self.status.cost_done += steps * job.step_cost
        return not self.scheduler.should_give_way(job)

    def _on_back(self, worker: int, key: str) -> None:
        self.scheduler.put_back(self.missing[key])

    def _on_finished(self, worker: int, key: str, step: int) -> None:
        job, record = self.missing[key], self.directory.record(key)
        if job.steps:
            self._on_advanced(worker, key, step)
        self.status.cost_done += costs.JOB_SECONDS
        self.status.cost_skipped += self.scheduler.remaining(job) - costs.JOB_SECONDS
        self.status.finished += 1
        if record and record["state"] == "failed":
            self.status.failed += 1
            self._on_notice(worker, f"Failed, with a loss that is not finite: {self.directory.checkpoint(key)}")

    def _on_notice(self, worker: int, text: str) -> None:
        self.status.notices.append(text)
