"""Cells → jobs. Every setting is checked against the data here, before anything trains."""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mijax.engine.batches import steps_per_epoch
from mijax.engine.blueprint import Blueprint, Learning
from mijax.errors import InputError
from mijax.machine import require_memory
from mijax.methods import method_named
from mijax.methods.recipe import Method, Problem, Size
from mijax.planning import costs
from mijax.planning.folds import Fold, make_folds
from mijax.planning.grid import Grid, require_within_limit
from mijax.ranges import format_range
from mijax.reading.options import ReadOptions
from mijax.settings.cell import Cell
from mijax.settings.study import Study
from mijax.settings.sweeps import Affects
from mijax.trials.checks import require_sound
from mijax.trials.overlap import with_onsets_of_crops
from mijax.trials.trials import Trials, segment_slice

MIN_SAMPLES = 8
TRIALS_PER_SUBJECT, WITHIN_SUBJECT_BATCH = 4, 16


@dataclass(frozen=True, eq=False)
class Job:
    """One model to train: a cell, a fold and a seed.

    Attributes:
        key: A digest of all that the result depends on. It names the job's checkpoint.
        per_group: The trials that a batch takes of each subject or, if batches are just shuffled, of all together.
        steps: The number of steps that it takes unless it stops early.
    """

    key: str
    method: Method
    cell: Cell
    fold: Fold
    seed: int
    blueprint: Blueprint
    per_group: int
    steps: int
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
    def has_frozen_layers(self) -> bool:
        return self.size.frozen_multiplications > 0

    @property
    def access(self) -> str:
        """What the job uses of its test subjects."""
        return "labelled" if self.fold.within else "unlabelled" if self.cell.align else "none"


@dataclass(frozen=True, eq=False)
class Plan:
    """A study, checked against its data and cut into jobs.

    Attributes:
        digest: A digest of the trials' content.
        methods: For each cell, in the study's order, the method that trains it.
        stages: The name and the cells of each stage of an ablation. Other studies have none.
        unread: The stated settings that no chosen method reads.
        notes: What the user should know of how the methods will be trained.
        origin: The path and the options with which the trials were read, if they came from files.
        study_file: TOML text that repeats the study.
    """

    study: Study
    trials: Trials
    digest: str
    methods: dict[Cell, Method]
    jobs: list[Job]
    stages: list[tuple[str, list[Cell]]]
    unread: dict[str, Any]
    notes: tuple[str, ...] = ()
    origin: tuple[Any, ReadOptions] | None = None
    study_file: str = ""

    @property
    def cells(self) -> list[Cell]:
        return list(self.methods)

    @functools.cached_property
    def problem(self) -> Problem:
        return _problem(self.trials)


def _problem(trials: Trials) -> Problem:
    return Problem(trials.sfreq, tuple(trials.channels), len(trials.classes))


def make_plan(study: Study, trials: Trials) -> Plan:
    trials = _prepared(study, trials)
    grid, planner = Grid(study, trials), _Planner(study, trials)
    completed = [(name, {planner.completed(*item): item[1] for item in own.items()}) for name, own in grid.stages]
    methods = {cell: method for _, own in completed for cell, method in own.items()}
    require_within_limit(sum(len(planner.folds(cell)) for cell in methods) * len(study.seeds or [0]))
    jobs = [job for cell, method in methods.items() for job in planner.jobs(cell, method)]
    largest = max(jobs, key=lambda job: job.worker_bytes)
    require_memory(
        largest.worker_bytes - costs.RUNTIME_BYTES,
        f"Training {largest.cell.method} on features of shape {largest.blueprint.table.shape}",
        "Use a smaller --overlaps or --batch-sizes, or fewer --channels.",
    )
    stages = [(name, list(own)) for name, own in completed] if study.steps else []
    return Plan(study, trials, planner.digest, methods, jobs, stages, grid.unread(), tuple(dict.fromkeys(grid.notes)))


class _Planner:
    def __init__(self, study: Study, trials: Trials) -> None:
        self.study, self.trials, self.digest = study, trials, trials.digest()
        self._problem = _problem(trials)
        self._folds: dict[str, dict[Fold, str]] = {}

    def folds(self, cell: Cell) -> dict[Fold, str]:
        """The cell's folds, each with its digest."""
        key = cell.key(Affects.FOLDS)
        if key not in self._folds:
            preparation = cell.preparation(self.trials.sfreq)
            usable, dead = preparation.usable(self.trials), preparation.dead(self.trials)
            folds = make_folds(
                self.trials, self.study, cell.protocol, preparation.samples / self.trials.sfreq, usable, dead
            )
            self._folds[key] = {fold: _fold_digest(fold) for fold in folds}
        return self._folds[key]

    def completed(self, cell: Cell, method: Method) -> Cell:
        """The cell with the epochs that make up the method's steps, if it counts steps."""
        steps = method.training_steps
        if cell.epochs or not steps:
            return cell
        per_epoch = max(_batches(cell, fold)[2] for fold in self.folds(cell) if fold.subjects)
        return cell.changed(epochs=-(-steps // per_epoch))

    def jobs(self, cell: Cell, method: Method) -> Iterator[Job]:
        folds, trials = self.folds(cell), self.trials
        _require_segment(cell, trials)
        design = method.design(cell, self._problem, len(trials) * (1 if cell.mirror == "off" else 2))
        batches = {fold: _batches(cell, fold) if cell.optimizer else (1, 1, 1) for fold in folds}
        longest = max(steps for _, _, steps in batches.values())
        settings = {**method.keyed_settings(cell), **design.key_parts}
        settings |= {"eog_digest": self._eog_digest} if cell.eog == "regress" else {}
        for fold, (per_group, batch, steps) in batches.items():
            learning = _learning(cell, method, fold)
            blueprint = Blueprint(design.architecture, design.table, self._problem.classes, batch, longest, learning)
            own = settings | ({"weighted": True} if fold.unequal else {})
            for seed in self.study.seeds or (0,):
                identity = [method.revision, self.digest, self.study.audit_selection, own, folds[fold], seed]
                key = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:20]
                yield Job(key, method, cell, fold, seed, blueprint, per_group, steps * (cell.epochs or 0), design.size)

    @functools.cached_property
    def _eog_digest(self) -> str:
        return self.trials.eog_digest()


def _learning(cell: Cell, method: Method, fold: Fold) -> Learning:
    if not cell.optimizer:
        return Learning(weighs_classes=fold.unequal)
    precision = cell.precision or "f32"
    return Learning(
        cell.optimizer,
        cell.schedule,
        cell.weight_decay > 0,
        method.label_smoothing,
        fold.unequal,
        precision,
        cell.augmentations,
    )


def _splits_subjects(study: Study) -> bool:
    stages = (stage for _, stage in study.expanded())
    protocols = (
        s.protocol or method_named(m).defaults.get("protocol", "") for s in stages for m in s.methods or ["tfoc"]
    )
    return any(protocol.startswith("within") for protocol in protocols)


def _prepared(study: Study, trials: Trials) -> Trials:
    sessions = study.sessions and (*study.sessions, *(study.test_sessions or ()))
    trials = trials.select(study.subjects, sessions)
    require_sound(trials)
    if (trials.labels == "").any():
        raise InputError(
            f"{trials.source.name}: {(trials.labels == '').sum():,} of the trials have no label, and a study needs "
            "them all. Leave those out, in Python with trials.take(trials.labels != '')."
        )
    if len(trials.classes) < 2:
        raise InputError(
            f"{trials.source.name} holds only one class ({trials.classes[0]}), and a study needs at least two. "
            "Check the labels and --events."
        )
    trials = with_onsets_of_crops(trials) if _splits_subjects(study) else trials
    if study.shuffle_labels:
        labels, rng = trials.labels.copy(), np.random.default_rng(0)
        for rows in trials.session_rows().values():
            labels[rows] = rng.permutation(labels[rows])
        warnings = (*trials.source.warnings, "The labels were shuffled: every score should be at chance.")
        trials = dataclasses.replace(
            trials, labels=labels, source=dataclasses.replace(trials.source, warnings=warnings)
        )
    return trials


def _require_segment(cell: Cell, trials: Trials) -> None:
    segment_slice(cell.segment, trials.sfreq, trials.tmin, trials.signals.shape[2])
    if cell.samples(trials.sfreq) < MIN_SAMPLES:
        raise InputError(f"--segments: {format_range(cell.segment)} s holds fewer than {MIN_SAMPLES} samples.")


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
