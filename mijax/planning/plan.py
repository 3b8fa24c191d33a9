"""Cells → jobs. Every setting is checked against the data here, before anything trains."""

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mijax.engine.batches import steps_per_epoch
from mijax.engine.blueprint import Blueprint, Learning
from mijax.errors import InputError
from mijax.machine import require_memory
from mijax.methods import method_named
from mijax.methods.recipe import Method, Problem
from mijax.planning import costs
from mijax.planning.children import Children
from mijax.planning.folds import Fold, make_folds
from mijax.planning.grid import Grid, require_within_limit
from mijax.planning.jobs import Job, digest_of
from mijax.ranges import format_range
from mijax.reading.options import ReadOptions
from mijax.settings.cell import Cell
from mijax.settings.study import Study
from mijax.settings.sweeps import Affects
from mijax.trials.checks import require_labels, require_sound, with_shuffled_labels
from mijax.trials.mirroring import mirrored_channels, mirrored_classes
from mijax.trials.overlap import with_onsets_of_crops
from mijax.trials.trials import Trials, segment_slice

MIN_SAMPLES = 8
TRIALS_PER_SUBJECT, WITHIN_SUBJECT_BATCH = 4, 16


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
        jobs: Those that have rows in the tables, and the final models. Their parents are trained as they are needed.
        test_trials: The other data set, if the study is scored on one.
        set_aside: The number of trials at the start of each test session that are kept for calibration.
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
    test_trials: Trials | None = None
    set_aside: int = 0

    @property
    def scored_trials(self) -> Trials:
        """The data set that the study's tables are of."""
        return self.trials if self.test_trials is None else self.test_trials

    def tested_trials(self, job: Job) -> Trials:
        """The trials that the rows of the job's `fold.test` count in."""
        return self.scored_trials if job.parent else self.trials

    @property
    def cells(self) -> list[Cell]:
        return list(self.methods)

    @functools.cached_property
    def classes(self) -> tuple[str, ...]:
        return self.trials.classes


def make_plan(study: Study, trials: Trials, test_trials: Trials | None = None) -> Plan:
    # Nothing of another data set may change how the models are trained, so its sessions are no business of theirs.
    training = study if test_trials is None else dataclasses.replace(study, test_sessions=None, final_model=True)
    trials = _prepared(training, trials)
    grid, planner = Grid(study, trials, test_trials is not None), _Planner(training, trials, test_trials is not None)
    completed = [(name, {planner.completed(*item): item[1] for item in own.items()}) for name, own in grid.stages]
    methods = {cell: method for _, own in completed for cell, method in own.items()}
    require_within_limit(sum(len(planner.folds(cell)) for cell in methods) * len(study.seeds or [0]))
    parents = {cell.parent: method for cell, method in methods.items()}
    trained = {cell: list(planner.jobs(cell, method)) for cell, method in parents.items()}
    jobs = [job for own in trained.values() for job in own]
    _require_distinct_sets(jobs)
    if test_trials is not None or grid.set_aside:
        children = Children(study, trials, planner.digest, test_trials, grid.set_aside, list(methods))
        finals = [job for job in jobs if study.final_model and not job.fold.subjects]
        test_trials, jobs = children.other, [*children.jobs(trained), *finals]
        methods |= {job.cell: job.method for job in finals}
    largest = max(jobs, key=lambda job: job.worker_bytes)
    require_memory(
        largest.worker_bytes - costs.RUNTIME_BYTES,
        f"Training {largest.cell.method} on features of shape {largest.blueprint.table.shape}",
        "Use a smaller --overlaps or --batch-sizes, or fewer --channels.",
    )
    stages = [(name, list(own)) for name, own in completed] if study.steps else []
    plan = Plan(study, trials, planner.digest, methods, jobs, stages, grid.unread(), tuple(dict.fromkeys(grid.notes)))
    return dataclasses.replace(plan, test_trials=test_trials, set_aside=grid.set_aside)


class _Planner:
    def __init__(self, study: Study, trials: Trials, cross_dataset: bool) -> None:
        self.study, self.trials, self.digest = study, trials, trials.digest()
        self._final_only = cross_dataset and len(np.unique(trials.subjects)) == 1
        self._of_set = functools.cache(self._problem_and_digest)
        self._folds: dict[str, dict[Fold, str]] = {}

    def folds(self, cell: Cell) -> dict[Fold, str]:
        """The cell's folds, each with its digest."""
        key, protocol = cell.parent.key(Affects.FOLDS), None if self._final_only else cell.parent.protocol
        if key not in self._folds:
            # All channels that were read decide which trials are used, so that every set of them has the same.
            preparation = cell.preparation(self.trials.sfreq)
            usable, dead = preparation.usable(self.trials), preparation.dead(self.trials)
            folds = make_folds(self.trials, self.study, protocol, preparation.samples / self.trials.sfreq, usable, dead)
            self._folds[key] = {fold: fold.digest() for fold in folds}
        return self._folds[key]

    def completed(self, cell: Cell, method: Method) -> Cell:
        """The cell with the epochs that make up the method's steps, if it counts steps."""
        steps = method.training_steps
        if cell.epochs or not steps:
            return cell
        per_epoch = max(_batches(cell, fold)[2] for fold in self.folds(cell) if fold.subjects or self._final_only)
        return cell.changed(epochs=-(-steps // per_epoch))

    def jobs(self, cell: Cell, method: Method) -> Iterator[Job]:
        folds, trials, (problem, digest) = self.folds(cell), self.trials, self._of_set(cell.channel_set)
        if cell.mirror != "off":  # These refuse what cannot be mirrored.
            mirrored_channels(problem.channels), mirrored_classes(trials.classes)
        _require_segment(cell, trials)
        design = method.design(cell, problem, len(trials) * (1 if cell.mirror == "off" else 2))
        batches = {fold: _batches(cell, fold) if cell.optimizer else (1, 1, 1) for fold in folds}
        longest = max(steps for _, _, steps in batches.values())
        settings = {**method.keyed_settings(cell), **design.key_parts}
        settings |= {"eog_digest": self._eog_digest} if cell.eog == "regress" else {}
        for fold, (per_group, batch, steps) in batches.items():
            learning = _learning(cell, method, fold)
            blueprint = Blueprint(design.architecture, design.table, problem.classes, batch, longest, learning)
            own = settings | ({"weighted": True} if fold.unequal else {})
            for seed in self.study.seeds or (0,):
                identity = [method.revision, digest, self.study.audit_selection, own, folds[fold], seed]
                sizes = per_group, steps * (cell.epochs or 0), design.size
                yield Job(digest_of(identity), method, cell, fold, seed, blueprint, *sizes, problem)

    def _problem_and_digest(self, channel_set: str | None) -> tuple[Problem, str]:
        own = self.trials.with_set(channel_set)
        return Problem(
            own.sfreq, tuple(own.channels), len(own.classes)
        ), self.digest if own is self.trials else own.digest()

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
    require_labels(trials)
    if len(trials.classes) < 2:
        raise InputError(
            f"{trials.source.name} holds only one class ({trials.classes[0]}), and a study needs at least two. "
            "Check the labels and --events."
        )
    trials = with_onsets_of_crops(trials) if _splits_subjects(study) else trials
    return with_shuffled_labels(trials) if study.shuffle_labels else trials


def _require_distinct_sets(jobs: list[Job]) -> None:
    """Two sets with the same channels would make one job twice."""
    sets: dict[str, str | None] = {}
    for job in jobs:
        if (other := sets.setdefault(job.key, job.cell.channel_set)) != job.cell.channel_set:
            raise InputError(
                f"--channel-sets: {other or 'all'} and {job.cell.channel_set or 'all'} are the same channels here "
                f"({', '.join(job.problem.channels)}). Leave one out."
            )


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
