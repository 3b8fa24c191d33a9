"""A worker's side of a study: asks for jobs, feeds them to the engine, and stores what comes out."""

import copy
import dataclasses
import threading
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

import jax
import numpy as np

from mijax.engine.autotune import Tuner, out_of_memory
from mijax.engine.batches import Batches, job_entropy, split_validation
from mijax.engine.blueprint import Blueprint, Layout
from mijax.engine.lane_job import Course, LaneJob, Mirror, State
from mijax.engine.lanes import Lanes
from mijax.engine.trainer import Trainer
from mijax.errors import RunError
from mijax.machine import cpu_fact
from mijax.methods.fitted import Fitted
from mijax.planning import costs
from mijax.planning.folds import VALIDATION_SHARE
from mijax.planning.jobs import Job, trained_for, with_parents
from mijax.planning.plan import Plan
from mijax.planning.units import even_width, units_of
from mijax.running import messages
from mijax.running.background import Background
from mijax.running.cell_inputs import CellInputs
from mijax.running.children import ChildRunner
from mijax.running.hardware import Hardware
from mijax.running.processes import run_on
from mijax.settings.compute import Compute
from mijax.storage.checkpoint import checkpointer, write_checkpoint
from mijax.storage.directory import RunDirectory
from mijax.storage.records import make_record, prediction_rows
from mijax.storage.snapshot import read_snapshot, write_snapshot
from mijax.trials.mirroring import mirrored_classes
from mijax.trials.names import class_codes

WAITING_SECONDS = 0.1


def make_lane_job(plan: Plan, job: Job, labels: np.ndarray) -> LaneJob:
    cell, entropy, mirror = job.cell, job_entropy(job.seed, job.fold.name), None
    groups, validation = split_validation(list(job.fold.pools.values()), labels, VALIDATION_SHARE, entropy)
    batches = Batches(groups if cell.batching == "balanced" else [np.concatenate(groups)], job.per_group, entropy)
    course = Course(
        rate=cell.learning_rate or 0.0,
        weight_decay=cell.weight_decay or 0.0,
        head_factor=cell.head_factor or 1.0,
        epochs=cell.epochs or 1,
        patience=cell.patience or cell.epochs or 1,
        keeps_last_epoch=cell.keeps_last_epoch,
    )
    if cell.mirror != "off":
        mirror = Mirror(len(labels), mirrored_classes(plan.trials.classes), cell.mirror == "both")
        labels = np.append(labels, mirror.classes[labels])
    audit = plan.study.audit_selection
    return LaneJob(job.key, job.features, batches, labels, validation, job.fold.test, course, audit, mirror)


class JobSupply:
    """The engine's `Supply`, backed by the scheduler in the parent process and by the run directory.

    Attributes:
        computed: On what and how the present unit is computed, for the records.
        held: The keys of the jobs that this worker was given and has not finished.
        queued: Those of them that the engine has yet to take.
    """

    def __init__(self, ask: messages.Ask, plan: Plan, directory: RunDirectory) -> None:
        self.ask, self.plan, self.directory = ask, plan, directory
        self.jobs = {job.key: job for job in with_parents(plan.jobs)}
        self._inputs = CellInputs(plan, directory, lambda text: ask(messages.Preparing(text)))
        self.writes = Background()
        self.computed: dict[str, Any] = {}
        self.held: list[str] = []
        self.queued: list[str] = []
        self._labels = np.array(class_codes(plan.trials.labels, plan.classes), np.int32)

    def take(self) -> LaneJob | None:
        if self.queued:
            key = self.queued.pop(0)
        elif offered := self.ask(messages.NextJob()):
            self.held.append(key := offered)
        else:
            return None
        lane_job = make_lane_job(self.plan, self.jobs[key], self._labels)
        if snapshot := read_snapshot(self.directory.snapshot(key)):
            lane_job.progress, lane_job.state = snapshot
        return lane_job

    def features(self, lane_job: LaneJob) -> np.ndarray:
        return self._inputs.features(self.jobs[lane_job.name])

    def given_weights(self, lane_job: LaneJob) -> dict[str, np.ndarray]:
        job = self.jobs[lane_job.name]
        return {} if job.has_frozen_layers else self._inputs.given_weights(job)

    def advanced(self, lane_job: LaneJob) -> bool:
        self.writes.check()
        return self.ask(messages.Advanced(lane_job.name, lane_job.step))

    def save(self, lane_job: LaneJob, state: State) -> None:
        snapshot = (self.directory.snapshot(lane_job.name), lane_job.step, copy.deepcopy(lane_job.progress), state)
        self.writes.submit(lambda: write_snapshot(*snapshot), _bytes_of(state))

    def hand_back(self, lane_job: LaneJob) -> None:
        self.writes.drain()  # whoever takes it next reads its snapshot
        self.held.remove(lane_job.name)
        self.ask(messages.HandedBack(lane_job.name))

    def finish(self, lane_job: LaneJob, state: State, probabilities: np.ndarray | None) -> None:
        job, computed, trials = self.jobs[lane_job.name], self.computed, self.plan.trials
        trained = state["weights" if probabilities is None else "best"]
        backbone = self._inputs.backbone(job) if job.has_frozen_layers else None
        weights = self._inputs.given_weights(job) | trained
        fitted = Fitted(
            job.method, job.cell, job.problem.channels, trials.sfreq, trials.classes, weights, state["scaling"]
        )
        arrays = fitted.arrays | {"weights": trained}
        facts = {"computed": computed, "fingerprint": fitted.fingerprinted().fingerprint}

        def write() -> None:
            record = make_record(self.plan, job, lane_job, probabilities) | facts
            predictions = prediction_rows(self.plan, job, record, probabilities)
            write_checkpoint(self.directory.checkpoint(job.key), record, arrays, predictions, backbone)
            self.directory.snapshot(job.key).unlink(missing_ok=True)
            self.ask(messages.Finished(job.key))

        checkpointer()  # imports Orbax here: two threads that import at once can see half-made modules
        self.held.remove(job.key)
        self.writes.submit(write, _bytes_of(arrays))


def _bytes_of(arrays: State) -> int:
    return sum(x.nbytes for x in jax.tree.leaves(arrays))


def device_model() -> str:
    device = jax.local_devices()[0]
    return cpu_fact("model name") if device.platform == "cpu" else device.device_kind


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


def train_unit(supply: JobSupply, blueprint: Blueprint, layout: Layout) -> None:
    while supply.held:
        supply.queued = list(supply.held)
        supply.computed = {
            "device": device_model(),
            "conv": layout.conv,
            "precision": blueprint.learning.precision,
            "lane_width": layout.width,
        }
        try:
            usage = Trainer(Lanes(blueprint, layout), supply).run()
        except Exception as error:
            if not out_of_memory(error):
                raise
            if layout.width == 1:
                raise RunError("Out of memory with one job per device. Use a smaller --batch-sizes.") from None
            supply.writes.drain()  # the jobs go on from their snapshots
            width = layout.width // 2
            layout = dataclasses.replace(layout, width=width, cells=min(layout.cells, width * layout.devices))
            supply.ask(messages.Notice(f"Out of memory; going on with a lane width of {width}."))
        else:
            supply.ask(messages.Used(dataclasses.asdict(usage)))


def train_all(supply: JobSupply, hardware: Hardware, compute: Compute) -> None:
    tuner = Tuner(compute.lane_width, compute.conv, lambda text: supply.ask(messages.Notice(text)))
    devices = hardware.devices // hardware.workers
    units = sorted(units_of(trained_for(supply.plan.jobs)), key=len)
    most_jobs = {unit[0].blueprint.architecture.name: len(unit) for unit in units}
    while offer := supply.ask(messages.NextUnit()):
        supply.held, job = [offer.key], supply.jobs[offer.key]
        blueprint = job.blueprint
        if hardware.kind == "cores":
            widest = Layout(1, compute.lane_width or 1, compute.conv or "winograd")
        else:
            widest = tuner.layout(blueprint, -(-most_jobs[blueprint.architecture.name] // devices), room_for(job))
        train_unit(supply, blueprint, unit_layout(widest, devices, offer.jobs, offer.tables))
    supply.writes.drain()


def run_children(supply: JobSupply, conv: str | None) -> None:
    runner = ChildRunner(supply.plan, supply.directory, conv)
    while (keys := supply.ask(messages.NextSiblings())) is not None:
        if not keys:
            time.sleep(WAITING_SECONDS)
            continue
        for job in runner.run([supply.jobs[key] for key in keys]):
            supply.ask(messages.Finished(job.key))


def main(link: Connection) -> None:
    turn = threading.Lock()

    def ask(request: messages.Asks[messages.Answer]) -> messages.Answer:
        with turn:  # The thread that writes files asks too.
            link.send(request)
            return link.recv()

    assignment: messages.Assignment = link.recv()
    jax.devices()  # This starts XLA while the process is still pinned.
    if assignment.free_cores:
        run_on(assignment.free_cores)
    supply = JobSupply(ask, messages.map_plan(assignment.plan_file, assignment.extents), RunDirectory(assignment.out))
    try:
        train_all(supply, assignment.hardware, assignment.compute)
        run_children(supply, assignment.compute.conv)
    finally:
        supply.writes.close()
    ask(messages.Done())
