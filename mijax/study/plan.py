"""Grid → jobs. Every setting is checked against the data here, before anything trains."""

import dataclasses
import hashlib
import itertools
import json
import math
from dataclasses import dataclass

import numpy as np

from mijax.data.checks import require_sound
from mijax.data.trials import Trials, segment_slice
from mijax.engine.batches import steps_per_epoch
from mijax.engine.blueprint import Blueprint
from mijax.errors import InputError
from mijax.machine import require_memory
from mijax.methods import method_named
from mijax.methods.recipe import Cell, Method
from mijax.ranges import format_range, parse_range
from mijax.study import costs
from mijax.study.folds import Fold, make_folds
from mijax.study.settings import Study

# Raise this with any change that alters what a job learns, so that old results are not reused.
TRAINING_REVISION = 1
MAX_JOBS = 1_000_000
MIN_SAMPLES = 8
TRIALS_PER_SUBJECT = 4
# The study's list (or single value) behind each setting of a cell.
SWEEPS = {
    "segment": "segments",
    "window": "windows",
    "overlap": "overlaps",
    "band": "bands",
    "scaling": "scalings",
    "optimizer": "optimizers",
    "learning_rate": "learning_rates",
    "batching": "batching",
    "batch_size": "batch_sizes",
    "epochs": "epochs",
    "patience": "patience",
    "precision": "precision",
}


@dataclass(frozen=True, eq=False)
class Job:
    key: str
    cell: Cell
    fold: Fold
    seed: int
    blueprint: Blueprint
    per_group: int  # trials in a batch from each subject, or in all if batches are just shuffled
    steps: int  # at most
    step_cost: float

    @property
    def cost(self) -> float:
        return self.steps * self.step_cost + costs.JOB_SECONDS

    @property
    def features(self) -> str:
        """Equal for jobs that share their features."""
        return f"{self.cell.feature_settings()} {self.cell.segment}"


@dataclass(frozen=True, eq=False)
class Plan:
    study: Study
    trials: Trials
    digest: str
    cells: list[Cell]
    folds: list[Fold]
    jobs: list[Job]


def make_plan(study: Study, trials: Trials) -> Plan:
    trials = _prepared(study, trials)
    folds = make_folds(trials, study)
    seeds = study.seeds or (0,)
    grids = {name: _grid(study, method_named(name), trials.sfreq) for name in study.methods or ("tfoc",)}
    count = sum(math.prod(map(len, grid.values())) for grid in grids.values()) * len(folds) * len(seeds)
    if count > MAX_JOBS:
        raise InputError(f"The grid has {count:,} jobs, and the limit is {MAX_JOBS:,}. Sweep fewer values.")
    cells = [
        Cell(name, **dict(zip(grid, values, strict=True)))
        for name, grid in grids.items()
        for values in itertools.product(*grid.values())
    ]
    digest, classes = trials.digest(), len(trials.classes)
    shared = [TRAINING_REVISION, digest, study.audit_selection]
    fold_digests = {fold: _fold_digest(fold) for fold in folds}
    jobs = []
    for cell in cells:
        method = method_named(cell.method)
        shape = _checked_shape(method, cell, trials)
        batches = {fold: _batches(cell, fold) for fold in folds}
        longest = max(steps for _, _, steps in batches.values())
        settings = {name: value for name, value in dataclasses.asdict(cell).items() if value is not None}
        for fold, (per_group, size, steps) in batches.items():
            blueprint = _blueprint(method, cell, shape, classes, len(trials), size, longest)
            step_cost = costs.step_seconds(method.multiplications(shape), size)
            for seed in seeds:
                identity = json.dumps([*shared, settings, fold_digests[fold], seed], sort_keys=True)
                key = hashlib.sha256(identity.encode()).hexdigest()[:20]
                jobs.append(Job(key, cell, fold, seed, blueprint, per_group, steps * (cell.epochs or 0), step_cost))
    largest = max(jobs, key=lambda job: costs.worker_bytes(job.blueprint))
    require_memory(
        costs.worker_bytes(largest.blueprint) - costs.RUNTIME_BYTES,
        f"Training {largest.cell.method} on features of shape {largest.blueprint.shape}",
        "Use a smaller --overlaps or --batch-sizes, or fewer --channels.",
    )
    return Plan(study, trials, digest, cells, folds, jobs)


def _prepared(study: Study, trials: Trials) -> Trials:
    sessions = study.sessions and (*study.sessions, *(study.test_sessions or ()))
    trials = trials.select(study.subjects, sessions)
    require_sound(trials)
    if (trials.labels == "").any():
        raise InputError(f"{trials.source.name}: some trials have no label, and a study needs them all.")
    if len(trials.classes) < 2:
        raise InputError(
            f"{trials.source.name} holds only one class ({trials.classes[0]}), and a study needs at least two. "
            "Check the labels and --events."
        )
    if study.shuffle_labels:
        labels, rng = trials.labels.copy(), np.random.default_rng(0)
        for rows in trials.session_rows().values():
            labels[rows] = rng.permutation(labels[rows])
        warnings = (*trials.source.warnings, "The labels were shuffled: every score should be at chance.")
        trials = dataclasses.replace(
            trials, labels=labels, source=dataclasses.replace(trials.source, warnings=warnings)
        )
    return trials


def _grid(study: Study, method: Method, sfreq: float) -> dict[str, list]:
    """The values of each setting that the method responds to."""
    grid = {}
    for setting, default in method.defaults.items():
        stated = getattr(study, SWEEPS[setting])
        if stated is None:
            grid[setting] = [default(sfreq) if callable(default) else default]
        elif setting in ("segment", "band"):
            grid[setting] = [parse_range(value, setting) for value in stated]
        else:
            grid[setting] = list(stated) if isinstance(stated, tuple) else [stated]
    return grid


def _checked_shape(method: Method, cell: Cell, trials: Trials) -> tuple[int, ...]:
    segment_slice(cell.segment, trials.sfreq, trials.tmin, trials.signals.shape[2])
    if cell.samples(trials.sfreq) < MIN_SAMPLES:
        raise InputError(f"--segments: {format_range(cell.segment)} s holds fewer than {MIN_SAMPLES} samples.")
    return method.shape(cell, trials.sfreq, trials.channels)


def _batches(cell: Cell, fold: Fold) -> tuple[int, int, int]:
    """Trials per group in a batch, the batch's size, and the steps in an epoch."""
    if cell.epochs is None:
        return 1, 1, 1
    subjects = len(fold.pools)
    size = cell.batch_size or TRIALS_PER_SUBJECT * subjects
    if cell.batching != "balanced":
        return size, size, steps_per_epoch([sum(fold.training_sizes)], size)
    if size < subjects:
        raise InputError(f"--batch-sizes: {size} cannot balance {subjects} subjects. Raise it, or --batching shuffled.")
    per_subject = size // subjects
    return per_subject, per_subject * subjects, steps_per_epoch(fold.training_sizes, per_subject)


def _blueprint(
    method: Method, cell: Cell, shape: tuple[int, ...], classes: int, trials: int, batch: int, steps: int
) -> Blueprint:
    stated = {name: getattr(cell, name) for name in ("scaling", "optimizer", "precision") if getattr(cell, name)}
    sizes = (shape, classes, trials, batch, steps)
    return Blueprint(method.name, method.model, *sizes, shared_axes=method.shared_axes, solve=method.solve, **stated)


def _fold_digest(fold: Fold) -> str:
    rows = np.concatenate([*fold.pools.values(), [-1], fold.test]).astype("<i8")
    return hashlib.sha256(fold.name.encode() + rows.tobytes()).hexdigest()
