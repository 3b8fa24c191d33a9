"""A cell → its folds, splits and jobs."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping

from mijax.engine.batches import steps_per_epoch
from mijax.engine.blueprint import Blueprint
from mijax.errors import InputError
from mijax.keys import key_of
from mijax.methods.recipe import Method, Problem
from mijax.planning.folds import Fold, Split, Usable, make_folds
from mijax.planning.jobs import INNER, Job
from mijax.planning.starts import Start
from mijax.ranges import format_range
from mijax.settings.cell import Cell
from mijax.settings.study import NONE, Study
from mijax.settings.sweeps import Affects
from mijax.text import counted
from mijax.trials.mirroring import mirrored_channels, mirrored_classes
from mijax.trials.preparing.preparation import Preparation
from mijax.trials.trials import Trials

MIN_SAMPLES = 8
TRIALS_PER_SUBJECT, WITHIN_SUBJECT_BATCH = 4, 16


class Planner:
    def __init__(self, study: Study, trials: Trials, final_only: bool, start: Start | None = None) -> None:
        self.study, self.trials, self.digest, self._final_only = study, trials, trials.digest(), final_only
        self._seeds, self._codes = study.seeds or (0,), trials.codes()
        self._start, self._of_set = start, functools.cache(self._problem_and_digest)
        self._starts: dict[str, Start] = {}
        self._usable: dict[str, Usable] = {}
        self._folds: dict[Usable, dict[Fold, str]] = {}
        self._splits: dict[tuple[str, tuple[float, float]], list[Split]] = {}
        self._left_out: dict[Preparation, list[str]] = {}
        self.warnings: list[str] = []

    def usable(self, cell: Cell) -> Usable:
        if (key := key_of(cell.parent.deciding(Affects.FOLDS))) not in self._usable:
            self._usable[key] = Usable.of(cell, self.trials)
        return self._usable[key]

    def folds(self, cell: Cell) -> dict[Fold, str]:
        """The cell's folds, each with its digest."""
        if (usable := self.usable(cell)) not in self._folds:
            folds = make_folds(self.trials, self.study, None if self._final_only else cell.parent.protocol, usable)
            self._folds[usable] = {fold: fold.digest() for fold in folds}
        return self._folds[usable]

    def splits(self, cell: Cell, folds: Mapping[Fold, str]) -> Iterator[tuple[Fold, int, Split]]:
        """Each fold's split under each seed."""
        for fold, digest in folds.items():
            if (key := (digest, cell.amounts)) not in self._splits:
                _require_amounts(cell, fold, len(self.trials.classes))
                self._splits[key] = [fold.split(self._codes, seed, *cell.amounts) for seed in self._seeds]
            yield from ((fold, seed, split) for seed, split in zip(self._seeds, self._splits[key], strict=True))

    def completed(self, cell: Cell, method: Method) -> Cell:
        """The cell with the epochs that make up the method's steps, if it counts steps."""
        steps = method.training_steps
        if cell.epochs or not steps:
            return cell
        tested = ((fold, x) for fold, _, x in self.splits(cell, self.folds(cell)) if fold.subjects or self._final_only)
        return cell.changed(epochs=-(-steps // max(_batches(cell, *pair)[2] for pair in tested)))

    def batch_size(self, cell: Cell) -> int:
        """The size that the cell states, or else the one that it gets in its first fold."""
        fold, _, split = next(self.splits(cell, self.folds(cell)))
        return cell.batch_size or _batches(cell, fold, split)[1]

    def jobs(self, cell: Cell, method: Method, inner_folds: Mapping[Fold, str] | None = None) -> Iterator[Job]:
        """Those on the study's own folds or, for a nested choice, on the given ones."""
        trials, (problem, digest) = self.trials, self._of_set(cell.channel_set)
        problem = dataclasses.replace(problem, montage=cell.montage(trials))
        folds = inner_folds or self.folds(cell)
        prefix, audit = (INNER, False) if inner_folds else ("", self.study.audit_selection)
        if cell.mirror != "off":  # These refuse what cannot be mirrored.
            mirrored_channels(problem.channels), mirrored_classes(trials.classes)
        if cell.samples(trials.sfreq) < MIN_SAMPLES:
            raise InputError(f"--segments: {format_range(cell.segment)} s holds fewer than {MIN_SAMPLES} samples.")
        design = method.design(cell, problem, len(trials) * (1 if cell.mirror == "off" else 2))
        batches = {(fold, seed, split): _batches(cell, fold, split) for fold, seed, split in self.splits(cell, folds)}
        longest = max(steps for _, _, steps in batches.values())
        start = self._start_of(cell, method, problem, key_of([design.architecture, design.table.input_shape]))
        sources = self._other_sources(cell, problem) | ({"start": start.digest} if start else {})
        settings = {**method.keyed_settings(cell), **design.key_parts, **sources}
        settings |= {"screened": True} if self._screened(cell, problem) else {}
        for (fold, seed, split), (per_group, batch, steps) in batches.items():
            learning = cell.learning(fold.unequal)
            blueprint = Blueprint(design.architecture, design.table, problem.classes, batch, longest, learning)
            own = settings | ({"weighted": True} if fold.unequal else {})
            key = prefix + key_of([method.revision, digest, audit, own, folds[fold], seed])
            sizes = design.size, per_group, steps * (cell.epochs or 0)
            yield Job(key, cell, fold, seed, method, problem, split, blueprint, *sizes, audit, None, sources, start)

    def _start_of(self, cell: Cell, method: Method, problem: Problem, model: str) -> Start | None:
        """`model` tells the shapes of the weights."""
        if cell.start_from == NONE:
            return None
        assert self._start
        if (key := key_of([model, problem.channels])) not in self._starts:
            self._starts[key] = self._start.for_cell(cell, method, problem, self.trials.classes)
        return self._starts[key]

    def _other_sources(self, cell: Cell, problem: Problem) -> dict[str, str]:
        """Digests of what the preparation reads beside the model's own channels."""
        found = {"eog_digest": self._eog_digest} if problem.preparation(cell).reads_eog else {}
        found |= {"recorded": self.digest} if problem.montage else {}
        return found | ({"bad": key_of(self.trials.bad_channels)} if "interpolate" in cell.preparing else {})

    def _screened(self, cell: Cell, problem: Problem) -> bool:
        """Whether the preparation leaves out signal that version 0.1.0 learnt from, whose results are then stale."""
        preparation = problem.preparation(cell).quick
        if preparation.learns and preparation not in self._left_out:
            trials = self.trials.pick(preparation.channels)
            self._left_out[preparation] = preparation.session_warnings(trials)
            self.warnings += [*preparation.one_class_warnings(trials), *self._left_out[preparation]]
        return bool(self._left_out.get(preparation))

    def _problem_and_digest(self, channel_set: str | None) -> tuple[Problem, str]:
        own = self.trials.with_set(channel_set)
        problem = Problem(own.sfreq, tuple(own.channels), len(own.classes))
        return problem, self.digest if own is self.trials else own.digest()

    @functools.cached_property
    def _eog_digest(self) -> str:
        return self.trials.eog_digest()


def _require_amounts(cell: Cell, fold: Fold, classes: int) -> None:
    (subjects, trials), most = cell.amounts, max(map(len, fold.pools.values()))
    if len(fold.pools) < subjects < math.inf:
        available = counted(len(fold.pools), "subject")
        raise InputError(f"--train-subjects {subjects}: the fold {fold.name} has only {available} to train on.")
    if most < trials < math.inf:
        raise InputError(
            f"--train-trials {trials}: no subject has more than {most} to train on in the fold {fold.name}."
        )
    if trials < 2 * classes:
        raise InputError(f"--train-trials {trials}: each class needs two trials. Give at least {2 * classes}.")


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
