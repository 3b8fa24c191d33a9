"""Protocols: which trials each fold trains on and is tested on. Folds depend on neither the method nor the seed."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mijax.engine.batches import job_entropy
from mijax.errors import InputError
from mijax.keys import key_of
from mijax.settings.cell import Cell
from mijax.settings.study import BY_DATA_SET, Study
from mijax.text import counted, naturally_sorted
from mijax.trials.balance import clearly_unequal
from mijax.trials.dead import spoilt
from mijax.trials.overlap import overlapping
from mijax.trials.trials import Trials

VALIDATION_SHARE, HOLDOUT_SHARE = 0.1, 0.25
DEFAULT_FOLDS = 10
FINAL = "final"
BySubject = dict[str, np.ndarray]  # It holds the rows of each subject's trials.
Division = tuple[str, BySubject, BySubject]  # These are a fold's name, its training pools and its test trials.


@dataclass(frozen=True, eq=False)
class Split:
    """The rows that a job trains on, for each subject, those that pick its epoch, and those that it is tested on."""

    training: BySubject
    validation: np.ndarray
    test: np.ndarray

    @property
    def training_rows(self) -> np.ndarray:
        return np.concatenate(list(self.training.values()))


@dataclass(frozen=True, eq=False)
class Fold:
    """One division of the trials into those that a job may learn from and those that it is tested on.

    Attributes:
        subjects: The tested subjects. The final model has none.
        pools: Each training subject's trials, from which validation also draws.
        rejected: For each tested subject, the number of trials that were too large to be scored.
        unequal: Whether the classes clearly differ in size. Only the pools decide this, so no test label has a say.
    """

    name: str
    subjects: tuple[str, ...]
    pools: BySubject
    test: np.ndarray
    rejected: dict[str, int]
    unequal: bool

    @property
    def subject(self) -> str | None:
        """The one tested subject, or the name of the group."""
        return self.name if len(self.subjects) > 1 else next(iter(self.subjects), None)

    @property
    def pooled(self) -> np.ndarray:
        return np.concatenate(list(self.pools.values()))

    @property
    def within(self) -> bool:
        return any(subject in self.pools for subject in self.subjects)

    def digest(self) -> str:
        rows = np.concatenate([*self.pools.values(), [-1], self.test]).astype("<i8")
        return key_of(self.name.encode() + rows.tobytes(), 64)

    def split(self, codes: np.ndarray, seed: int, subjects: float = math.inf, trials: float = math.inf) -> Split:
        """Holds a share of each pool out for validation, stratified by class. `codes` numbers each trial's class.

        It uses only so many `subjects`, and so many `trials` of each. Under one seed, more of either only add to them.
        """
        entropy, training, held_out = job_entropy(seed, self.name), {}, []
        places = np.random.default_rng([entropy, 2]).permutation(len(self.pools))
        for number, (subject, rows) in enumerate(self.pools.items()):
            if places[number] >= subjects:
                continue
            rng = np.random.default_rng([entropy, 0, number])
            classes = [rng.permutation(rows[codes[rows] == code]) for code in np.unique(codes[rows])]
            if trials < len(rows):
                classes = _first_of_each(classes, int(trials))
                rows = np.sort(np.concatenate(classes))
            held_out.append(np.sort(np.concatenate([own[: _validation_count(len(own))] for own in classes])))
            training[subject] = np.setdiff1d(rows, held_out[-1], assume_unique=True).astype(np.int32)
        return Split(training, np.concatenate(held_out).astype(np.int32), self.test)


def _first_of_each(classes: list[np.ndarray], count: int) -> list[np.ndarray]:
    """So many trials in all, in the classes' proportions. Each class first gets one to train and one to validate on."""
    turns = [np.where((n := np.arange(len(own))) < 2, n - 2, n / len(own)) for own in classes]
    owners = np.repeat(np.arange(len(classes)), list(map(len, classes)))
    taken = owners[np.argsort(np.concatenate(turns), kind="stable")[:count]]
    return [own[:size] for own, size in zip(classes, np.bincount(taken, minlength=len(classes)), strict=True) if size]


def _validation_count(trials: int) -> int:
    """At least one trial is held out, unless that leaves none to train on."""
    return min(max(round(trials * VALIDATION_SHARE), 1), trials - 1)


def _by_class(trials: Trials, subject: str, rows: np.ndarray, in_time: bool) -> list[np.ndarray]:
    if in_time:
        rows = rows[np.lexsort((trials.onsets[rows], trials.sessions[rows]))]
        return [rows[trials.labels[rows] == label] for label in np.unique(trials.labels[rows])]
    rng = np.random.default_rng(job_entropy(0, subject))
    return [rng.permutation(rows[trials.labels[rows] == label]) for label in np.unique(trials.labels[rows])]


def _across_subjects(trials: Trials, pools: BySubject, tested: BySubject, groups: int | None) -> Iterator[Division]:
    everyone = naturally_sorted(np.unique(trials.subjects))
    if len(everyone) < 2:
        raise InputError(
            f"{trials.source.name} gives only one subject ({everyone[0]}), and leaving one subject out needs at least "
            "two. Add subjects, check --subjects and --pattern, or use --protocol within-kfold."
        )
    if groups and groups > len(tested):
        raise InputError(f"{counted(len(tested), 'subject')} cannot fill {groups} folds. Lower --folds.")
    names = list(tested)
    members = {f"group-{n + 1}": names[n::groups] for n in range(groups)} if groups else {s: [s] for s in names}
    return (_without(name, group, pools, tested) for name, group in members.items())


def _across_data_sets(trials: Trials, pools: BySubject, tested: BySubject) -> Iterator[Division]:
    sets = {name: facts["subjects"] for name, facts in trials.source.sets.items()}
    if sum(any(subject in pools for subject in own) for own in sets.values()) < 2:
        raise InputError(f"--protocol {BY_DATA_SET} needs trials of several data sets. Give them as --data A B.")
    groups = {name: [subject for subject in tested if subject in own] for name, own in sets.items()}
    return (_without(name, group, pools, tested) for name, group in groups.items() if group)


def _without(name: str, group: Sequence[str], pools: BySubject, tested: BySubject) -> Division:
    return name, {s: rows for s, rows in pools.items() if s not in group}, {s: tested[s] for s in group}


def _in_whole_blocks(trials: Trials, subject: str, classes: list[np.ndarray], folds: int | None) -> BySubject:
    """The test trials of each fold, which holds whole recordings of every class."""
    parts: dict[str, list[int]] = {}
    for rows in classes:
        blocks: dict[tuple[str, int], list[int]] = {}
        for row in rows:
            block = trials.blocks[row] if trials.blocks[row] >= 0 else -1 - row
            blocks.setdefault((trials.sessions[row], block), []).append(row)
        if len(blocks) < (folds or 2):
            remedy = f"Give --folds {len(blocks)}" if len(blocks) > 1 else "Record more, or use --protocol loso"
            raise InputError(
                f"{subject} has {counted(len(blocks), 'recording')} of the class {trials.labels[rows[0]]}, and "
                f"{f'{folds} folds need {folds}' if folds else 'a hold-out needs two'}. The trials of one recording "
                f"stay together, or a model could tell the files apart instead of the classes. {remedy}."
            )
        for number, block_rows in enumerate(blocks.values()):
            if folds or number < max(round(len(blocks) * HOLDOUT_SHARE), 1):
                parts.setdefault(str(number % folds + 1) if folds else "holdout", []).extend(block_rows)
    return {name: np.array(rows) for name, rows in parts.items()}


def _within_subjects(
    trials: Trials, pools: BySubject, tested: BySubject, folds: int | None, seconds: float
) -> Iterator[Division]:
    """`folds` stratified folds of each subject or, with none, one hold-out.

    No fold trains on a trial whose segment overlaps a test trial's. Where segments overlap, a fold tests a stretch of
    time, since scattered test trials would leave little to train on.
    """
    for subject, rows in tested.items():
        in_time = bool(overlapping(trials, rows, rows, seconds).any())
        own, classes = pools.get(subject, rows[:0]), _by_class(trials, subject, rows, in_time)
        has_other_sessions = len(np.setdiff1d(own, rows)) > 0
        if (trials.blocks[rows] >= 0).any() and (folds or not has_other_sessions):
            parts = _in_whole_blocks(trials, subject, classes, folds)
        elif folds:
            if len(rows) < folds:
                raise InputError(f"{subject} has {counted(len(rows), 'trial')} for {folds} folds. Lower --folds.")
            dealt = np.split(np.arange(len(rows)) % folds, np.cumsum(list(map(len, classes)))[:-1])
            numbers = np.concatenate([np.sort(x) if in_time else x for x in dealt])
            parts = {str(number + 1): np.concatenate(classes)[numbers == number] for number in range(folds)}
        elif has_other_sessions:
            parts = {"holdout": rows}
        else:
            parts = {"holdout": np.concatenate([x[: max(round(len(x) * HOLDOUT_SHARE), 1)] for x in classes])}
        for name, part in parts.items():
            pool = np.setdiff1d(own, part)
            yield (
                f"{subject}/{name}",
                {subject: pool[~overlapping(trials, pool, part, seconds)]},
                {subject: np.sort(part)},
            )


def _fold(codes: np.ndarray, division: Division, kept: np.ndarray, dead: np.ndarray) -> Fold:
    """`codes` numbers each trial's class."""
    name, pools, tested = division
    fitted, pooled = kept.copy(), np.concatenate([np.zeros(0, int), *pools.values()])
    if dead.any():  # Dead channels are judged within the pools, so that the test trials have no say.
        fitted[pooled] &= ~spoilt(dead[pooled])
    pools = {subject: rows[fitted[rows]] for subject, rows in pools.items() if fitted[rows].any()}
    remedy = "Add subjects or trials" + ("." if kept.all() else ", or raise --reject.")
    for subject in (subject for subject, rows in tested.items() if not kept[rows].any()):
        raise InputError(f"--reject leaves {subject} no test trial in the fold {name}. Raise it.")
    where = "For the final model" if name == FINAL else f"Without {name}"
    counts = np.unique(codes[pooled[fitted[pooled]]], return_counts=True)[1]
    if len(counts) < 2:
        raise InputError(f"{where}, the training trials hold fewer than two classes. {remedy}")
    if all(np.bincount(codes[rows]).max() < 2 for rows in pools.values()):
        raise InputError(f"{where}, no trial is left for validation: a class needs two or more. {remedy}")
    test = np.concatenate([np.zeros(0, int), *(rows[kept[rows]] for rows in tested.values())])
    rejected = {subject: int((~kept[rows]).sum()) for subject, rows in tested.items()}
    return Fold(name, tuple(tested), pools, test, rejected, clearly_unequal(counts))


@dataclass(frozen=True, eq=False)
class Usable:
    """Which trials a cell can use, and how long their segment is.

    Attributes:
        kept: The others leave only after the split, so that rejection moves no other trial.
        dead: It is shaped (trial, channel). Trials with a dead channel are tested, but nothing is fitted to them.
    """

    seconds: float
    kept: np.ndarray
    dead: np.ndarray

    @classmethod
    def of(cls, cell: Cell, trials: Trials) -> "Usable":
        # All chosen channels decide which trials are used, so that every set of them has the same.
        preparation = cell.preparation(trials.sfreq, trials.chosen_channels, cell.montage(trials))
        for step in preparation.steps:
            if fault := step.fault(trials.chosen_channels):
                raise InputError(f"--prepare {step.name} cannot be done on {trials.source.name}: {fault}")
        trials = trials.pick(preparation.channels)
        return cls(preparation.samples / trials.sfreq, preparation.usable(trials), preparation.dead(trials))


def _pools_and_tested(trials: Trials, study: Study) -> tuple[BySubject, BySubject]:
    everyone = {subject: np.flatnonzero(trials.subjects == subject) for subject in naturally_sorted(trials.subjects)}

    def in_sessions(sessions: tuple[str, ...] | None) -> BySubject:
        chosen = trials.matching("sessions", sessions)
        return {subject: rows[chosen[rows]] for subject, rows in everyone.items() if chosen[rows].any()}

    return in_sessions(study.sessions), in_sessions(study.test_sessions or study.sessions)


def _folds(trials: Trials, divisions: list[Division], usable: Usable) -> list[Fold]:
    codes = np.unique(trials.labels, return_inverse=True)[1]
    return [_fold(codes, division, usable.kept, usable.dead) for division in divisions]


def make_folds(trials: Trials, study: Study, protocol: str | None, usable: Usable) -> list[Fold]:
    """Without a protocol there is only the final model's fold."""
    pools, tested = _pools_and_tested(trials, study)
    count = (study.folds or DEFAULT_FOLDS) if protocol and protocol.endswith("kfold") else None
    divisions: list[Division] = []
    if protocol and protocol.startswith("within"):
        divisions = list(_within_subjects(trials, pools, tested, count, usable.seconds))
    elif protocol == BY_DATA_SET:
        divisions = list(_across_data_sets(trials, pools, tested))
    elif protocol:
        divisions = list(_across_subjects(trials, pools, tested, count))
    if study.final_model:
        divisions.append((FINAL, pools, {}))
    return _folds(trials, divisions, usable)


def folds_without(trials: Trials, study: Study, groups: Mapping[str, Sequence[str]], usable: Usable) -> list[Fold]:
    """For each name, the fold that tests those subjects and trains on all others."""
    pools, tested = _pools_and_tested(trials, study)
    return _folds(trials, [_without(name, group, pools, tested) for name, group in groups.items()], usable)
