"""A worker's outcomes and snapshots → the run directory, behind the back of the training."""

import copy
import dataclasses
import functools
import threading
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import jax

from mijax.engine.lane_job import LaneJob, State
from mijax.machine import allowed_cores
from mijax.methods.recipe import Method
from mijax.planning.jobs import Job
from mijax.planning.plan import Plan
from mijax.running import messages
from mijax.running.background import Background
from mijax.running.hardware import ONE_THREAD
from mijax.running.processes import Child, give_way, run_on
from mijax.storage.checkpoint import checkpointer, write_checkpoint
from mijax.storage.directory import BACKBONES, PEOPLE, RunDirectory
from mijax.storage.linked import stored_backbone, stored_once
from mijax.storage.people import people_file
from mijax.storage.records import job_record, prediction_rows, score_record
from mijax.storage.snapshot import write_snapshot
from mijax.timekeeping import clock
from mijax.training.fit import Outcome
from mijax.trials.teachers import teachers_of

MOST_WRITERS = 6


def _write(plan: Plan, directory: RunDirectory, key: str, fields: dict[str, Any], *linked: Path | None) -> None:
    """`fields` are those of the job's `Outcome`, less the job itself, which every process has in its plan."""
    outcome = Outcome(job := plan.job(key), **fields)
    record = job_record(plan.trials, plan.digest, outcome) | {"fingerprint": outcome.fitted.fingerprint}
    predictions = prediction_rows(plan.trials, job.split.test, record, outcome.probabilities)
    write_checkpoint(directory.checkpoint(key), record, outcome.fitted.arrays, predictions, *linked)
    directory.snapshot(key).unlink(missing_ok=True)


def main(link: Connection) -> None:
    """A process that only writes checkpoints."""
    give_way()  # Where cores are short, feeding the device comes first.
    assignment: messages.Assignment = link.recv()
    run_on(assignment.free_cores or allowed_cores())
    plan, directory = messages.map_plan(assignment.plan_file, assignment.extents), RunDirectory(assignment.out)
    checkpointer()
    while True:
        _write(plan, directory, *link.recv())
        link.send(None)


def _bytes_of(arrays: State) -> int:
    return sum(x.nbytes for x in jax.tree.leaves(arrays))


class Store:
    """Orbax spends tens of milliseconds of Python on a checkpoint, in which an accelerator can train a small job.

    So an accelerator's worker has processes that write them, while a worker on a core has a thread.
    """

    def __init__(self, parent: messages.Parent, plan: Plan, assignment: messages.Assignment) -> None:
        self._parent, self._plan, self.directory = parent, plan, RunDirectory(assignment.out)
        hardware, environment = assignment.hardware, {"JAX_PLATFORMS": "cpu"} | ONE_THREAD
        count = 0 if hardware.kind == "cores" else min(-(-hardware.host.devices // 2 // hardware.workers), MOST_WRITERS)
        self._writers = [Child(__name__, environment, assignment.plan_file) for _ in range(count)]
        for writer in self._writers:
            writer.send(assignment)
        self.writes = Background(max(count, 1))
        self._codes, self._saved = plan.trials.codes(), set[str]()
        self._backbones: dict[tuple[Method, str], Path] = {}
        self._people: dict[tuple, Path] = {}
        self._linking = threading.Lock()

    def save(self, job: LaneJob, state: State) -> None:
        self._saved.add(job.name)
        snapshot = (self.directory.snapshot(job.name), job.step, copy.deepcopy(job.progress), state)
        self._submit(job.name, functools.partial(write_snapshot, *snapshot), state)

    def finish(self, outcome: Outcome) -> None:
        if outcome.job.keeps_checkpoint:
            self._keep(outcome)
            return
        self._parent.scored(score_record(self._plan.trials, self._codes, outcome))
        snapshot = self.directory.snapshot(key := outcome.job.key)
        if key in self._saved or snapshot.exists():
            self._submit(key, functools.partial(snapshot.unlink, missing_ok=True), {})

    def _keep(self, outcome: Outcome) -> None:
        key, fitted = outcome.job.key, outcome.fitted.fingerprinted()
        linked = self._backbone(outcome), self._people_of(outcome.job)
        trained = {name: x for name, x in fitted.weights.items() if name not in outcome.frozen}
        fields = vars(outcome) | {"fitted": dataclasses.replace(fitted, weights=trained), "frozen": {}}
        del fields["job"]

        def write() -> None:
            if self._writers:
                (writer := self._writers[self.writes.thread_of(key)]).send((key, fields, *linked))
                writer.receive()
            else:
                _write(self._plan, self.directory, key, fields, *linked)
            self._parent.finished(key)

        if not self._writers:
            with clock.doing("storing"):
                checkpointer()  # Orbax is imported here, since two threads that import can see half-made modules.
        self._submit(key, write, trained)

    def close(self) -> None:
        self.writes.close()
        for writer in self._writers:
            writer.stop()

    def _submit(self, key: str, write: Callable[[], None], arrays: State) -> None:
        self.writes.submit(key, clock.doing("storing")(write), _bytes_of(arrays))

    def _backbone(self, outcome: Outcome) -> Path | None:
        with self._linking:
            if (key := (outcome.job.method, outcome.job.cell.start_from)) not in self._backbones and outcome.frozen:
                self._backbones[key] = stored_backbone(self.directory.path / BACKBONES, outcome.frozen)
        return self._backbones[key] if outcome.frozen else None

    def _people_of(self, job: Job) -> Path:
        channels, segment = job.problem.channels, job.cell.segment
        with self._linking, clock.doing("storing"):
            if (key := (channels, segment, job.cell.start_from)) not in self._people:
                own = teachers_of(self._plan.trials, channels, segment)
                content = people_file(job.start.teachers if job.start else (), own)
                self._people[key] = stored_once(self.directory.path / PEOPLE, content, ".json")
        return self._people[key]
