"""Trials and jobs → trained models."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mijax.engine.autotune import device_model, out_of_memory
from mijax.engine.batches import Batches, job_entropy
from mijax.engine.blueprint import Blueprint, Layout
from mijax.engine.lane_job import LaneJob, Mirror, Progress, State
from mijax.engine.lanes import Lanes
from mijax.engine.monitor import Monitor
from mijax.engine.trainer import Trainer
from mijax.errors import RunError
from mijax.methods.fitted import Fitted
from mijax.methods.programs import feature_extractor
from mijax.methods.recipe import Method, Weights
from mijax.planning.jobs import Job
from mijax.training.inputs import feature_table, frozen_outputs
from mijax.trials.mirroring import mirrored_classes
from mijax.trials.trials import Trials


@dataclass(frozen=True, eq=False)
class Outcome:
    """How a job ended.

    Attributes:
        probabilities: Those of the split's test trials, shaped (trial, class). They are None if the job diverged.
        frozen: Those of the model's weights that never train. All jobs of a method and a start have the same.
        computed: On what and how the job was computed.
    """

    job: Job
    fitted: Fitted
    progress: Progress
    probabilities: np.ndarray | None
    frozen: Weights = field(default_factory=dict)
    computed: dict[str, Any] = field(default_factory=dict)


def fit(trials: Trials, jobs: Iterable[Job], layout: Layout, monitor: Monitor | None = None) -> Iterator[Outcome]:
    """Trains the jobs on this process's devices, and yields each outcome as soon as it is known.

    A job is taken only when a lane is free, so others may take from the same source. Jobs of one shape that follow
    each other train together. For example:

        plan = make_plan(Study(methods=["compact"]), trials)
        outcomes = list(fit(plan.trials, plan.jobs, Layout(conv="native")))
    """
    fitting = Fitting(trials, monitor or Monitor())
    for blueprint, alike in itertools.groupby(jobs, lambda job: job.blueprint):
        yield from fitting.train(blueprint, map(fitting.lane_job, alike), layout)


def compiled_ahead(jobs: Sequence[Job], layout: Layout) -> object:
    """The programs for these jobs of one shape in a scanned layout. `fit` finds them as long as the result is held."""
    extractors = [feature_extractor(job.method, job.cell, job.problem) for job in jobs]
    return extractors, Lanes(jobs[0].blueprint, layout).compile()


class Fitting:
    """Turns jobs into the engine's, and what the engine leaves into outcomes."""

    def __init__(self, trials: Trials, monitor: Monitor) -> None:
        self._trials, self._monitor, self._classes, self._labels = trials, monitor, trials.classes, trials.codes()
        self._jobs: dict[str, Job] = {}
        self._latest_weights: dict[Method, Weights] = {}

    def lane_job(self, job: Job) -> LaneJob:
        self._jobs[job.key] = job
        cell, split, labels, mirror = job.cell, job.split, self._labels if job.labels is None else job.labels, None
        groups = list(split.training.values()) if cell.batching == "balanced" else [split.training_rows]
        batches = Batches(groups, job.per_group, job_entropy(job.seed, job.fold.name))
        if cell.mirror != "off":
            mirror = Mirror(len(labels), mirrored_classes(self._classes), cell.mirror == "both")
            labels = np.append(labels, mirror.classes[labels])
        table, start = lambda: self._table(job), dict if job.has_frozen_layers else lambda: self._given(job)
        rows = split.validation, split.test
        return LaneJob(job.key, job.features, table, batches, labels, *rows, cell.course, job.audit, mirror, start)

    def train(self, blueprint: Blueprint, jobs: Iterator[LaneJob], layout: Layout) -> Iterator[Outcome]:
        """When memory runs out, the jobs go on in half as many lanes, from what the monitor has saved of them."""
        trainer = Trainer(Lanes(blueprint, layout), self._monitor)
        try:
            yield from (self._outcome(layout, *ended) for ended in trainer.run(jobs))
            return
        except Exception as error:
            if not out_of_memory(error):
                raise
            if layout.width == 1:
                raise RunError("Out of memory with one job per device. Use a smaller --batch-sizes.") from None
        jobs, width = itertools.chain(trainer.held, jobs), layout.width // 2
        del trainer  # This frees its lanes.
        self._monitor.notice(f"Out of memory; going on with a lane width of {width}.")
        narrower = dataclasses.replace(layout, width=width, cells=min(layout.cells, width * layout.devices))
        yield from self.train(blueprint, jobs, narrower)

    def _given(self, job: Job) -> Weights:
        if job.start:
            return job.start.weights
        if job.method not in self._latest_weights:
            self._latest_weights = {job.method: job.method.given_weights(job.cell, job.problem)}
        return self._latest_weights[job.method]

    def _table(self, job: Job) -> np.ndarray:
        if job.has_frozen_layers:
            return frozen_outputs(self._trials, job, self._given(job), self._monitor)
        return self._monitor.table(job.features, lambda: feature_table(self._trials, job, self._monitor))

    def _outcome(self, layout: Layout, lane_job: LaneJob, state: State, probabilities: np.ndarray | None) -> Outcome:
        job, trained = self._jobs.pop(lane_job.name), state["weights" if probabilities is None else "best"]
        frozen, problem = self._given(job) if job.has_frozen_layers else {}, job.problem
        arrays = frozen | trained, state["scaling"]
        fitted = Fitted(
            job.method, job.cell, problem.channels, problem.sfreq, self._classes, *arrays, montage=problem.montage
        )
        computed = {"device": device_model(), "conv": layout.conv, "precision": job.blueprint.learning.precision}
        return Outcome(job, fitted, lane_job.progress, probabilities, frozen, computed | {"lane_width": layout.width})
