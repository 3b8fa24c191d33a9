"""A worker's side of a study: asks for jobs, feeds them to the engine, and stores what comes out."""

import copy
import dataclasses
import threading
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

import jax
import numpy as np

from mijax.engine.autotune import Tuner, out_of_memory
from mijax.engine.batches import Batches, job_entropy, split_validation
from mijax.engine.blueprint import Blueprint, Layout
from mijax.engine.lanes import Lanes
from mijax.engine.task import Mirror, State, Task
from mijax.engine.trainer import Trainer
from mijax.errors import RunError
from mijax.machine import cpu_fact
from mijax.planning.folds import VALIDATION_SHARE
from mijax.planning.plan import Job, Plan
from mijax.planning.units import even_width, units_of
from mijax.running.background import Background
from mijax.running.cell_inputs import CellInputs
from mijax.running.hardware import Hardware
from mijax.running.processes import run_on
from mijax.running.shared_plan import map_plan
from mijax.settings.compute import Compute
from mijax.storage.checkpoint import checkpointer, write_checkpoint
from mijax.storage.directory import RunDirectory
from mijax.storage.records import make_record, prediction_rows
from mijax.storage.snapshot import read_snapshot, write_snapshot
from mijax.trials.mirroring import mirrored_classes


def make_task(plan: Plan, job: Job, labels: np.ndarray) -> Task:
    cell, entropy = job.cell, job_entropy(job.seed, job.fold.name)
    groups, validation = split_validation(list(job.fold.pools.values()), labels, VALIDATION_SHARE, entropy)
    batches = Batches(groups if cell.batching == "balanced" else [np.concatenate(groups)], job.per_group, entropy)
    epochs = cell.epochs or 1
    settings: dict[str, Any] = {
        "rate": cell.learning_rate or 0.0,
        "epochs": epochs,
        "patience": cell.patience or epochs,
    }
    settings |= {"audit": plan.study.audit_selection, "head_factor": cell.head_factor or 1.0}
    if cell.mirror != "off":
        mirror = settings["mirror"] = Mirror(len(labels), mirrored_classes(plan.trials.classes), cell.mirror == "both")
        labels = np.append(labels, mirror.classes[labels])
    return Task(job.key, job.features, batches, labels, validation, job.fold.test, **settings)


class JobSupply:
    """The engine's `Supply`, backed by the scheduler in the parent process and by the run directory."""

    def __init__(self, ask: Callable[..., Any], plan: Plan, directory: RunDirectory) -> None:
        self.ask, self.plan, self.directory = ask, plan, directory
        self.jobs = {job.key: job for job in plan.jobs}
        self._inputs = CellInputs(plan, directory, lambda text: ask("preparing", text))
        self.writes = Background()
        self.computed: dict[str, Any] = {}  # on what and how, for the records
        self.held: list[str] = []  # given to this worker and not yet finished
        self.queued: list[str] = []  # of those, the ones that the engine has yet to take
        codes = {name: code for code, name in enumerate(plan.trials.classes)}
        self._labels = np.array([codes[label] for label in plan.trials.labels], np.int32)

    def take(self) -> Task | None:
        if self.queued:
            key = self.queued.pop(0)
        elif key := self.ask("more"):
            self.held.append(key)
        else:
            return None
        task = make_task(self.plan, self.jobs[key], self._labels)
        if snapshot := read_snapshot(self.directory.snapshot(key)):
            task.progress, task.state = snapshot
        return task

    def features(self, task: Task) -> np.ndarray:
        return self._inputs.features(self.jobs[task.name])

    def pretrained(self, task: Task) -> dict[str, np.ndarray]:
        cell = self.jobs[task.name].cell
        return {} if cell.freeze else self._inputs.trunk_weights(cell)

    def advanced(self, task: Task) -> bool:
        self.writes.check()
        return bool(self.ask("advanced", task.name, task.step))

    def save(self, task: Task, state: State) -> None:
        snapshot = (self.directory.snapshot(task.name), task.step, copy.deepcopy(task.progress), state)
        self.writes.submit(lambda: write_snapshot(*snapshot), _bytes_of(state))

    def hand_back(self, task: Task) -> None:
        self.writes.drain()  # whoever takes it next reads its snapshot
        self.held.remove(task.name)
        self.ask("back", task.name)

    def finish(self, task: Task, state: State, probabilities: np.ndarray | None) -> None:
        job, computed = self.jobs[task.name], self.computed
        arrays = {"weights": state["weights" if probabilities is None else "best"], "scaling": state["scaling"]}
        if job.cell.freeze:  # the checkpoint is the whole network, like any other
            arrays["weights"] = self._inputs.trunk_weights(job.cell) | arrays["weights"]

        def write() -> None:
            record = make_record(self.plan, job, task, probabilities) | {"computed": computed}
            predictions = prediction_rows(self.plan, job, record, probabilities)
            write_checkpoint(self.directory.checkpoint(job.key), record, arrays, predictions)
            self.directory.snapshot(job.key).unlink(missing_ok=True)
            self.ask("finished", job.key)

        checkpointer()  # imports Orbax here: two threads that import at once can see half-made modules
        self.held.remove(job.key)
        self.writes.submit(write, _bytes_of(arrays))


def _bytes_of(arrays: State) -> int:
    return sum(x.nbytes for x in jax.tree.leaves(arrays))


def device_model() -> str:
    device = jax.local_devices()[0]
    return cpu_fact("model name") if device.platform == "cpu" else device.device_kind


def fitted(widest: Layout, devices: int, jobs: int, cells: int) -> Layout:
    """For a unit of `jobs` jobs, which between them have `cells` different features."""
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
            "precision": blueprint.precision,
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
            supply.ask("notice", f"Out of memory; going on with a lane width of {width}.")
        else:
            supply.ask("used", dataclasses.asdict(usage))


def train_all(supply: JobSupply, hardware: Hardware, compute: Compute) -> None:
    tuner, devices = Tuner(compute.lane_width, compute.conv), hardware.devices // hardware.workers
    most_jobs = {unit[0].blueprint.name: len(unit) for unit in sorted(units_of(supply.plan.jobs), key=len)}
    while offer := supply.ask("next"):
        key, jobs, cells = offer
        supply.held, blueprint = [key], supply.jobs[key].blueprint
        if hardware.kind == "cores":
            widest = Layout(1, compute.lane_width or 1, compute.conv or "winograd")
        else:
            widest = tuner.layout(blueprint, -(-most_jobs[blueprint.name] // devices))
        train_unit(supply, blueprint, fitted(widest, devices, jobs, cells))
    supply.writes.drain()


def work(link: Connection) -> None:
    turn = threading.Lock()

    def ask(*message: Any) -> Any:
        with turn:  # the thread that writes asks too
            link.send(message)
            return link.recv()

    descriptor, extents, out, hardware, compute, roam = link.recv()
    jax.devices()  # starts XLA while this process is still pinned
    if roam:
        run_on(roam)
    supply = JobSupply(ask, map_plan(descriptor, extents), RunDirectory(out))
    try:
        train_all(supply, hardware, compute)
    finally:
        supply.writes.close()
    link.send(("idle",))
