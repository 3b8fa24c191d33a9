"""A worker's side of a study: `fit` with a monitor that talks to the parent, and a loop that stores the outcomes."""

import copy
import dataclasses
import itertools
import time
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection
from pathlib import Path

import jax
import numpy as np

from mijax.engine.autotune import Tuner
from mijax.engine.blueprint import Layout
from mijax.engine.compiling import time_less_compiling
from mijax.engine.lane_job import LaneJob, Progress, State
from mijax.engine.monitor import Monitor, Usage, Verdict
from mijax.methods.fitted import Fitted
from mijax.methods.programs import Programs
from mijax.methods.recipe import Method
from mijax.planning import costs
from mijax.planning.jobs import Job, Scoring, trained_for
from mijax.planning.plan import Plan
from mijax.planning.units import even_width, units_of
from mijax.running import messages
from mijax.running.background import Background
from mijax.running.hardware import Hardware
from mijax.running.processes import run_on
from mijax.settings.compute import Compute
from mijax.storage.backbones import stored_backbone
from mijax.storage.checkpoint import checkpointer, read_arrays, write_checkpoint, write_scoring
from mijax.storage.directory import BACKBONES, RunDirectory
from mijax.storage.records import job_record, prediction_rows, scoring_record
from mijax.storage.shared_features import shared_part
from mijax.storage.snapshot import read_snapshot, write_snapshot
from mijax.training.fit import Outcome, fit
from mijax.training.scoring import score

WAITING_SECONDS = 0.1


class RunMonitor(Monitor):
    """Keeps snapshots in the run directory, and lets the parent decide whether a job goes on."""

    def __init__(self, parent: messages.Parent, directory: RunDirectory, writes: Background, digest: str) -> None:
        self._parent, self._directory, self._writes, self._digest = parent, directory, writes, digest

    def resume(self, job: LaneJob) -> tuple[Progress, State] | None:
        if job.step:  # The job was in a lane a moment ago, so its snapshot may still be on its way to the disk.
            self._writes.drain()
        return read_snapshot(self._directory.snapshot(job.name))

    def advanced(self, job: LaneJob) -> Verdict:
        self._writes.check()
        return Verdict.GO_ON if self._parent.advanced(job.name, job.step) else Verdict.PAUSE

    def save(self, job: LaneJob, state: State) -> None:
        snapshot = (self._directory.snapshot(job.name), job.step, copy.deepcopy(job.progress), state)
        self._writes.submit(lambda: write_snapshot(*snapshot), _bytes_of(state))

    def paused(self, job: LaneJob) -> None:
        self._writes.drain()  # Whoever takes the job next reads its snapshot.
        self._parent.handed_back(job.name)

    def shared(self, name: str, compute: Callable[[], np.ndarray], wait: bool) -> np.ndarray | None:
        return shared_part(self._directory.path / "features" / self._digest / f"{name}.npz", compute, wait)

    def preparing(self, text: str) -> None:
        self._parent.preparing(text)

    def notice(self, text: str) -> None:
        self._parent.notice(text)

    def used(self, usage: Usage) -> None:
        self._parent.used(dataclasses.asdict(usage))


def _bytes_of(arrays: State) -> int:
    return sum(x.nbytes for x in jax.tree.leaves(arrays))


def room_for(job: Job) -> Callable[[str], int] | None:
    """For a lowering, the most lanes of this shape that fit the device. It is None if the device states no limit."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    return (lambda conv: costs.fitting_lanes(job.blueprint, job.size, conv, limit)) if limit else None


def unit_layout(widest: Layout, devices: int, jobs: int, cells: int) -> Layout:
    """The layout for a unit of `jobs` jobs, which between them have `cells` different features."""
    width = even_width(-(-jobs // devices), widest.width)
    # Jobs arrive cell by cell, so few cells are in training at once, however many the grid has.
    cells = min(cells, width * devices, 2 + width * devices * cells // jobs)
    return dataclasses.replace(widest, devices=devices, width=width, cells=cells)


class Worker:
    def __init__(self, parent: messages.Parent, plan: Plan, directory: RunDirectory) -> None:
        self.parent, self.plan, self.directory, self.writes = parent, plan, directory, Background()
        self._backbones: dict[Method, Path] = {}
        self._programs: dict[str, Programs] = {}
        self._latest: dict[Job, Fitted] = {}

    def train_all(self, hardware: Hardware, compute: Compute) -> None:
        monitor = RunMonitor(self.parent, self.directory, self.writes, self.plan.digest)
        tuner, devices = Tuner(compute.lane_width, compute.conv, monitor.notice), hardware.devices // hardware.workers
        jobs = {job.key: job for job in trained_for(self.plan.entries)}
        units = sorted(units_of(list(jobs.values())), key=len)
        most_lanes = {unit[0].blueprint.architecture.name: -(-len(unit) // devices) for unit in units}
        while offer := self.parent.next_unit():
            first = jobs[offer.key]
            if hardware.kind == "cores":
                widest = Layout(1, compute.lane_width or 1, compute.conv or "winograd")
            else:
                widest = tuner.layout(first.blueprint, most_lanes[first.blueprint.architecture.name], room_for(first))
            layout = unit_layout(widest, devices, offer.jobs, offer.tables)
            keys = itertools.chain([offer.key], iter(self.parent.next_job, None))
            for outcome in fit(self.plan.trials, (jobs[key] for key in keys), layout, monitor):
                self._store(outcome)
        self.writes.drain()

    def _store(self, outcome: Outcome) -> None:
        job, trials, fitted = outcome.job, self.plan.trials, outcome.fitted.fingerprinted()
        if outcome.frozen and job.method not in self._backbones:
            self._backbones[job.method] = stored_backbone(self.directory.path / BACKBONES, outcome.frozen)
        trained = {name: x for name, x in fitted.weights.items() if name not in outcome.frozen}
        arrays, backbone = fitted.arrays | {"weights": trained}, self._backbones[job.method] if outcome.frozen else None

        def write() -> None:
            record = job_record(trials, self.plan.digest, outcome) | {"fingerprint": fitted.fingerprint}
            predictions = prediction_rows(trials, job.split.test, record, outcome.probabilities)
            write_checkpoint(self.directory.checkpoint(job.key), record, arrays, predictions, backbone)
            self.directory.snapshot(job.key).unlink(missing_ok=True)
            self.parent.finished(job.key)

        checkpointer()  # Orbax is imported here, since two threads that import at once can see half-made modules.
        self.writes.submit(write, _bytes_of(arrays))

    def score_all(self, conv: str | None) -> None:
        scorings = {scoring.key: scoring for scoring in self.plan.scorings}
        while (keys := self.parent.next_scorings()) is not None:
            if keys:
                self._score([scorings[key] for key in keys], conv)
            else:
                time.sleep(WAITING_SECONDS)

    def _score(self, scorings: Sequence[Scoring], conv: str | None) -> None:
        """They are all of one parent and one fold. If the parent failed, they fail too."""
        parent, trials = scorings[0].parent, self.plan.scored_trials
        record, folder = self.directory.verified_record(parent.key), self.directory.checkpoint(parent.key)
        if (done := record["state"] == "done") and parent not in self._latest:
            fitted = Fitted.stored(parent.method, parent.cell, record, read_arrays(folder, record))
            self._latest = {parent: fitted}
            if parent.model_key not in self._programs:
                self._programs[parent.model_key] = Programs(fitted, conv == "native", parent.model_key)
        started = time_less_compiling()
        for scoring, probabilities in (
            score(self._latest[parent], self._programs[parent.model_key], trials, scorings)
            if done
            else ((scoring, None) for scoring in scorings)
        ):
            sound = probabilities if probabilities is not None and np.isfinite(probabilities).all() else None
            own = scoring_record(self.plan, scoring, record, sound, time_less_compiling() - started)
            predictions = prediction_rows(trials, scoring.fold.test, own, sound)
            write_scoring(self.directory.checkpoint(scoring.key), own, folder, predictions)
            self.parent.finished(scoring.key)
            started = time_less_compiling()


def main(link: Connection) -> None:
    assignment: messages.Assignment = link.recv()
    jax.devices()  # This starts XLA while the process is still pinned.
    if assignment.free_cores:
        run_on(assignment.free_cores)
    plan = messages.map_plan(assignment.plan_file, assignment.extents)
    worker = Worker(messages.OverLink(link), plan, RunDirectory(assignment.out))
    try:
        worker.train_all(assignment.hardware, assignment.compute)
        worker.score_all(assignment.compute.conv)
    finally:
        worker.writes.close()
    worker.parent.done()
