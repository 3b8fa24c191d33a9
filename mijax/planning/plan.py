"""Cells → jobs. Every setting is checked against the data here, before anything trains."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mijax.engine.batches import steps_per_epoch
from mijax.engine.blueprint import Blueprint
from mijax.errors import InputError
from mijax.keys import key_of
from mijax.machine import require_memory
from mijax.methods import method_named
from mijax.methods.recipe import Method, Problem
from mijax.planning import costs
from mijax.planning.folds import Fold, Split, make_folds
from mijax.planning.grid import Grid, require_within_limit
from mijax.planning.jobs import Entry, Job, Scoring, trained_for, with_parents
from mijax.planning.scorings import Scorings
from mijax.ranges import format_range
from mijax.reading.options import ReadOptions
from mijax.settings.cell import Cell
from mijax.settings.study import Study
from mijax.settings.sweeps import Affects
from mijax.text import first_few
from mijax.trials.checks import require_labels, require_sound, with_shuffled_labels
from mijax.trials.mirroring import mirrored_channels, mirrored_classes
from mijax.trials.overlap import with_onsets_of_crops
from mijax.trials.preparation import Preparation
from mijax.trials.trials import Trials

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
        jobs: Those that have rows in the tables, and the final models.
        scorings: If there are any, the rows are theirs. Their parents are trained as they are needed.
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
    scorings: Sequence[Scoring] = ()

    @property
    def entries(self) -> list[Entry]:
        return [*self.scorings, *self.jobs]

    @property
    def keys(self) -> list[str]:
        return [entry.key for entry in self.entries]

    @property
    def scored_trials(self) -> Trials:
        """The data set that the study's tables are of."""
        return self.trials if self.test_trials is None else self.test_trials

    @property
    def cells(self) -> list[Cell]:
        return list(self.methods)

    def job(self, key: str) -> Job:
        return self._by_key[key].job

    def scoring(self, key: str) -> Scoring:
        scoring = self._by_key[key]
        assert isinstance(scoring, Scoring)
        return scoring

    @functools.cached_property
    def _by_key(self) -> dict[str, Entry]:
        return {entry.key: entry for entry in with_parents(self.entries)}


def make_plan(study: Study, trials: Trials, test_trials: Trials | None = None) -> Plan:
    # Nothing of another data set may change how the models are trained, so its sessions are no business of theirs.
    training = study if test_trials is None else dataclasses.replace(study, test_sessions=None, final_model=True)
    trials = _prepared(training, trials)
    final_only = test_trials is not None and len(np.unique(trials.subjects)) == 1
    grid, planner = Grid(study, trials, test_trials is not None), _Planner(training, trials, final_only)
    completed = [(name, {planner.completed(*item): item[1] for item in own.items()}) for name, own in grid.stages]
    methods = {cell: method for _, own in completed for cell, method in own.items()}
    require_within_limit(sum(len(planner.folds(cell)) for cell in methods) * len(study.seeds or [0]))
    parents = {cell.parent: method for cell, method in methods.items()}
    trained = {cell: list(planner.jobs(cell, method)) for cell, method in parents.items()}
    jobs, scorings = [job for own in trained.values() for job in own], []
    _require_distinct_sets(jobs)
    if test_trials is not None or grid.set_aside:
        planned = Scorings(study, trials, planner.digest, test_trials, grid.set_aside, list(methods))
        scorings, test_trials = list(planned.of(trained)), planned.other
        planner.warnings += planned.warnings
        jobs = [job for job in jobs if study.final_model and not job.fold.subjects]
        methods |= {job.cell: job.method for job in jobs}
    _require_room(trained_for([*scorings, *jobs]))
    stages = [(name, list(own)) for name, own in completed] if study.steps else []
    trials = trials.noting(first_few(planner.warnings))
    plan = Plan(study, trials, planner.digest, methods, jobs, stages, grid.unread(), tuple(dict.fromkeys(grid.notes)))
    return dataclasses.replace(plan, test_trials=test_trials, set_aside=grid.set_aside, scorings=scorings)


def final_job(study: Study, trials: Trials, method: Method) -> tuple[Job, Grid]:
    """The one job that trains a study of one cell and one seed on all of these trials."""
    require_sound(trials)
    grid, planner = Grid(study, trials, methods=[method]), _Planner(study, trials, final_only=True)
    ((cell, method),) = grid.stages[0][1].items()
    if cell.optimizer and not cell.batch_size and len(np.unique(trials.subjects)) == 1:
        cell = cell.changed(batch_size=WITHIN_SUBJECT_BATCH)
    (job,) = planner.jobs(planner.completed(cell, method), method)
    _require_room([job])
    grid.notes += first_few(planner.warnings)
    return job, grid


class _Planner:
    def __init__(self, study: Study, trials: Trials, final_only: bool) -> None:
        self.study, self.trials, self.digest, self._final_only = study, trials, trials.digest(), final_only
        self._seeds, self._codes = study.seeds or (0,), trials.codes()
        self._of_set = functools.cache(self._problem_and_digest)
        self._folds: dict[str, dict[Fold, str]] = {}
        self._splits: dict[str, list[Split]] = {}
        self._left_out: dict[tuple[Preparation, tuple[str, ...]], list[str]] = {}
        self.warnings: list[str] = []

    def folds(self, cell: Cell) -> dict[Fold, str]:
        """The cell's folds, each with its digest."""
        trials, key = self.trials, key_of(cell.parent.deciding(Affects.FOLDS))
        if key not in self._folds:
            # All channels that were read decide which trials are used, so that every set of them has the same.
            preparation = cell.preparation(trials.sfreq, trials.channels)
            protocol, seconds = None if self._final_only else cell.parent.protocol, preparation.samples / trials.sfreq
            folds = make_folds(
                trials, self.study, protocol, seconds, preparation.usable(trials), preparation.dead(trials)
            )
            self._folds[key] = {fold: fold.digest() for fold in folds}
        return self._folds[key]

    def splits(self, cell: Cell) -> Iterator[tuple[Fold, list[Split]]]:
        """Each fold's split under each seed. Those of one fold are all of the same size."""
        for fold, digest in self.folds(cell).items():
            if digest not in self._splits:
                self._splits[digest] = [fold.split(self._codes, seed) for seed in self._seeds]
            yield fold, self._splits[digest]

    def completed(self, cell: Cell, method: Method) -> Cell:
        """The cell with the epochs that make up the method's steps, if it counts steps."""
        steps = method.training_steps
        if cell.epochs or not steps:
            return cell
        tested = ((fold, own[0]) for fold, own in self.splits(cell) if fold.subjects or self._final_only)
        return cell.changed(epochs=-(-steps // max(_batches(cell, *pair)[2] for pair in tested)))

    def jobs(self, cell: Cell, method: Method) -> Iterator[Job]:
        folds, trials, (problem, digest) = self.folds(cell), self.trials, self._of_set(cell.channel_set)
        if cell.mirror != "off":  # These refuse what cannot be mirrored.
            mirrored_channels(problem.channels), mirrored_classes(trials.classes)
        if cell.samples(trials.sfreq) < MIN_SAMPLES:
            raise InputError(f"--segments: {format_range(cell.segment)} s holds fewer than {MIN_SAMPLES} samples.")
        design = method.design(cell, problem, len(trials) * (1 if cell.mirror == "off" else 2))
        batches = {fold: _batches(cell, fold, own[0]) for fold, own in self.splits(cell)}
        longest = max(steps for _, _, steps in batches.values())
        settings = {**method.keyed_settings(cell), **design.key_parts}
        settings |= {"eog_digest": self._eog_digest} if cell.eog == "regress" else {}
        settings |= {"screened": True} if self._screened(cell, problem) else {}
        for fold, splits in self.splits(cell):
            (per_group, batch, steps), learning = batches[fold], cell.learning(method.label_smoothing, fold.unequal)
            blueprint = Blueprint(design.architecture, design.table, problem.classes, batch, longest, learning)
            own = settings | ({"weighted": True} if fold.unequal else {})
            for seed, split in zip(self._seeds, splits, strict=True):
                key = key_of([method.revision, digest, self.study.audit_selection, own, folds[fold], seed])
                sizes = design.size, per_group, steps * (cell.epochs or 0)
                yield Job(key, cell, fold, seed, method, problem, split, blueprint, *sizes, self.study.audit_selection)

    def _screened(self, cell: Cell, problem: Problem) -> bool:
        """Whether the preparation leaves out signal that version 0.1.0 learnt from, whose results are then stale."""
        preparation = cell.preparation(problem.sfreq, problem.channels)
        if (key := (preparation, problem.channels)) not in self._left_out:
            trials = self.trials.with_set(cell.channel_set)
            self._left_out[key] = preparation.session_warnings(trials)
            self.warnings += [*preparation.one_class_warnings(trials), *self._left_out[key]]
        return bool(self._left_out[key])

    def _problem_and_digest(self, channel_set: str | None) -> tuple[Problem, str]:
        own = self.trials.with_set(channel_set)
        problem = Problem(own.sfreq, tuple(own.channels), len(own.classes))
        return problem, self.digest if own is self.trials else own.digest()

    @functools.cached_property
    def _eog_digest(self) -> str:
        return self.trials.eog_digest()


def _require_room(jobs: list[Job]) -> None:
    largest = max(
        {job.blueprint: job for job in jobs}.values(), key=lambda job: costs.worker_bytes(job.blueprint, job.size)
    )
    require_memory(
        costs.worker_bytes(largest.blueprint, largest.size) - costs.RUNTIME_BYTES,
        f"Training {largest.cell.method} on features of shape {largest.blueprint.table.shape}",
        "Use a smaller --overlaps or --batch-sizes, or fewer --channels, or a smaller network (--model).",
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


def _batches(cell: Cell, fold: Fold, split: Split) -> tuple[int, int, int]:
    """Trials per group in a batch, the batch's size, and the steps in an epoch."""
    if not cell.optimizer:
        return 1, 1, 1
    subjects, sizes = len(split.training), list(map(len, split.training.values()))
    size = cell.batch_size or (WITHIN_SUBJECT_BATCH if fold.within else TRIALS_PER_SUBJECT * subjects)
    if cell.batching != "balanced":
        return size, size, steps_per_epoch([sum(sizes)], size)
    if size < subjects:
        raise InputError(f"--batch-sizes: {size} cannot balance {subjects} subjects. Raise it, or --batching shuffled.")
    per_subject = size // subjects
    return per_subject, per_subject * subjects, steps_per_epoch(sizes, per_subject)
