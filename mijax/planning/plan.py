"""Cells → jobs. Every setting is checked against the data here, before anything trains."""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mijax.engine.batches import steps_per_epoch
from mijax.engine.blueprint import FROZEN, Blueprint
from mijax.errors import InputError
from mijax.machine import require_memory
from mijax.methods import method_named
from mijax.methods.recipe import Method, Size
from mijax.methods.transfer import new_head
from mijax.models.logistic import fit_frozen_head
from mijax.planning import costs
from mijax.planning.folds import Fold, make_folds
from mijax.planning.grid import Grid, require_within_limit
from mijax.ranges import format_range
from mijax.reading.options import ReadOptions
from mijax.settings.cell import Cell
from mijax.settings.study import Study
from mijax.settings.sweeps import Affects
from mijax.trials.checks import require_sound
from mijax.trials.trials import Trials, segment_slice

# Raise this with any change that alters what a job learns, so that old results are not reused.
TRAINING_REVISION = 1
MIN_SAMPLES = 8
TRIALS_PER_SUBJECT, WITHIN_SUBJECT_BATCH = 4, 16


@dataclass(frozen=True, eq=False)
class Job:
    key: str
    cell: Cell
    fold: Fold
    seed: int
    blueprint: Blueprint
    per_group: int  # trials in a batch from each subject, or in all if batches are just shuffled
    steps: int  # at most
    size: Size

    @functools.cached_property
    def step_cost(self) -> float:
        return costs.step_seconds(self.blueprint, self.size)

    @functools.cached_property
    def worker_bytes(self) -> float:
        return costs.worker_bytes(self.blueprint, self.size)

    @functools.cached_property
    def cost(self) -> float:
        return self.steps * self.step_cost + costs.JOB_SECONDS

    @property
    def features(self) -> str:
        """Equal for jobs that share their features."""
        return f"{self.cell.feature_function()} {self.cell.key(Affects.SIGNALS)}"

    @property
    def access(self) -> str:
        """What the job uses of its test subjects."""
        return "labelled" if self.fold.within else "unlabelled" if self.cell.align else "none"


@dataclass(frozen=True, eq=False)
class Plan:
    study: Study
    trials: Trials
    digest: str
    cells: list[Cell]
    jobs: list[Job]
    steps: list[tuple[str, list[Cell]]]  # of an ablation
    methods: dict[str, Method]
    weight_files: dict[tuple[str, str], Path]
    origin: tuple[Any, ReadOptions] | None = None  # the path and the options with which the trials were read
    study_file: str = ""  # TOML that repeats the study


def make_plan(study: Study, trials: Trials) -> Plan:
    trials = _prepared(study, trials)
    grid, planner = Grid(study, trials), _Planner(study, trials)
    steps = [(name, [planner.completed(cell) for cell in cells]) for name, cells in grid.steps]
    cells = list(dict.fromkeys(cell for _, cells in steps for cell in cells))
    require_within_limit(sum(len(planner.folds(cell)) for cell in cells) * len(study.seeds or [0]))
    jobs = [job for cell in cells for job in planner.jobs(cell)]
    largest = max(jobs, key=lambda job: job.worker_bytes)
    require_memory(
        largest.worker_bytes - costs.RUNTIME_BYTES,
        f"Training {largest.cell.method} on features of shape {largest.blueprint.shape}",
        "Use a smaller --overlaps or --batch-sizes, or fewer --channels.",
    )
    methods = {cell.method: method_named(cell.method) for cell in cells}
    return Plan(study, trials, planner.digest, cells, jobs, steps if study.steps else [], methods, grid.weight_files)


class _Planner:
    def __init__(self, study: Study, trials: Trials) -> None:
        self.study, self.trials, self.digest = study, trials, trials.digest()
        self._classes = len(trials.classes)
        self._fingerprints: dict[tuple, str] = {}  # kept for this plan only, since a model may change before the next
        self._folds: dict[str, dict[Fold, str]] = {}

    def folds(self, cell: Cell) -> dict[Fold, str]:
        """With each one's digest."""
        key = cell.key(Affects.FOLDS)
        if key not in self._folds:
            preparation = cell.preparation(self.trials.sfreq)
            usable, dead = preparation.usable(self.trials), preparation.dead(self.trials)
            folds = make_folds(
                self.trials, self.study, cell.protocol, preparation.samples / self.trials.sfreq, usable, dead
            )
            self._folds[key] = {fold: _fold_digest(fold) for fold in folds}
        return self._folds[key]

    def completed(self, cell: Cell) -> Cell:
        """With the epochs that make up the method's steps, if it counts steps."""
        steps = method_named(cell.method).steps
        if cell.epochs or not steps:
            return cell
        per_epoch = max(_batches(cell, fold)[2] for fold in self.folds(cell) if fold.subjects)
        return cell.changed(epochs=-(-steps // per_epoch))

    def jobs(self, cell: Cell) -> Iterator[Job]:
        method, folds = method_named(cell.method), self.folds(cell)
        batches = {fold: _batches(cell, fold) if cell.optimizer else (1, 1, 1) for fold in folds}
        common, size = self._blueprint(method, cell, max(steps for _, _, steps in batches.values()))
        settings = cell.stated() | ({"eog_digest": self._eog_digest} if cell.eog == "regress" else {})
        settings |= {"model": common.variant} if method.fingerprint else {}
        for fold, (per_group, batch, steps) in batches.items():
            blueprint = dataclasses.replace(common, batch=batch, weighted=fold.unequal)
            own = settings | ({"weighted": True} if fold.unequal else {})
            for seed in self.study.seeds or (0,):
                identity = [TRAINING_REVISION, self.digest, self.study.audit_selection, own, folds[fold], seed]
                key = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:20]
                yield Job(key, cell, fold, seed, blueprint, per_group, steps * (cell.epochs or 0), size)

    @functools.cached_property
    def _eog_digest(self) -> str:
        return self.trials.eog_digest()

    def _blueprint(self, method: Method, cell: Cell, steps: int) -> tuple[Blueprint, Size]:
        """With a batch of 1, which depends on the fold."""
        trials, shape = self.trials, _checked_shape(method, cell, self.trials)
        size, rows = method.size(shape), len(trials) * (1 if cell.mirror == "off" else 2)
        fields: dict[str, Any] = {name: x for name in ("optimizer", "precision") if (x := getattr(cell, name))}
        fields["settings"] = cell.key(Affects.PROGRAM)
        blueprint = Blueprint(
            method.name, method.builder(cell), shape, self._classes, rows, 1, steps, cell.scaling or "none", **fields
        )
        if method.backbone and cell.freeze:
            head = dataclasses.replace(blueprint, build=new_head, shape=(method.backbone.width,), variant=FROZEN)
            head = (
                head if cell.optimizer else dataclasses.replace(head, solve=fit_frozen_head, variant=f"{FROZEN} solved")
            )
            return head, Size(method.backbone.width, 0, size.activation_bytes / 8)
        shared = ("shared_axes", "solve", "smoothing", "annealed", "stock_convs", "native_ops", "stored_order")
        fields = {name: getattr(method, name) for name in shared}
        fields["variant"] = repr(method.model_options(cell))
        if method.render and method.feature_shape:
            fields["render"] = functools.partial(method.render, cell=cell, sfreq=trials.sfreq)
            fields["shape"] = method.feature_shape(cell, trials.sfreq, len(trials.channels))
            fields["rendered_shape"] = shape
            fields["variant"] = f"{cell.feature_function()} {trials.sfreq}"
        if method.fingerprint:
            if (method.name, shape) not in self._fingerprints:
                self._fingerprints[method.name, shape] = method.fingerprint(shape, self._classes)
            fields["variant"] = self._fingerprints[method.name, shape]
        return dataclasses.replace(blueprint, **fields), size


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


def _checked_shape(method: Method, cell: Cell, trials: Trials) -> tuple[int, ...]:
    segment_slice(cell.segment, trials.sfreq, trials.tmin, trials.signals.shape[2])
    if cell.samples(trials.sfreq) < MIN_SAMPLES:
        raise InputError(f"--segments: {format_range(cell.segment)} s holds fewer than {MIN_SAMPLES} samples.")
    return method.shape(cell, trials.sfreq, trials.channels)


def _batches(cell: Cell, fold: Fold) -> tuple[int, int, int]:
    """Trials per group in a batch, the batch's size, and the steps in an epoch."""
    subjects = len(fold.pools)
    size = cell.batch_size or (WITHIN_SUBJECT_BATCH if fold.within else TRIALS_PER_SUBJECT * subjects)
    if cell.batching != "balanced":
        return size, size, steps_per_epoch([sum(fold.training_sizes)], size)
    if size < subjects:
        raise InputError(f"--batch-sizes: {size} cannot balance {subjects} subjects. Raise it, or --batching shuffled.")
    per_subject = size // subjects
    return per_subject, per_subject * subjects, steps_per_epoch(fold.training_sizes, per_subject)


def _fold_digest(fold: Fold) -> str:
    rows = np.concatenate([*fold.pools.values(), [-1], fold.test]).astype("<i8")
    return hashlib.sha256(fold.name.encode() + rows.tobytes()).hexdigest()
