"""Protocols: which trials each fold trains on and is tested on. Folds depend on neither the method nor the seed."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mijax.engine.batches import job_entropy, validation_count
from mijax.errors import InputError
from mijax.settings.study import Study
from mijax.text import counted, naturally_sorted
from mijax.trials.balance import clearly_unequal
from mijax.trials.dead import spoilt
from mijax.trials.overlap import overlapping
from mijax.trials.trials import Trials

VALIDATION_SHARE, HOLDOUT_SHARE = 0.1, 0.25
DEFAULT_FOLDS = 10
FINAL = "final"
Rows = dict[str, np.ndarray]  # of each subject
Split = tuple[str, Rows, Rows]  # a fold's name, its training pools and its test trials


@dataclass(frozen=True, eq=False)
class Fold:
    """One division of the trials into those that a job may learn from and those that it is tested on.

    Attributes:
        subjects: The tested subjects. The final model has none.
        pools: Each training subject's trials, from which validation also draws.
        training_sizes: The size of each pool once its validation trials are taken out.
        rejected: For each tested subject, the number of trials that were too large to be scored.
        unequal: Whether the classes clearly differ in size. Only the pools decide this, so no test label has a say.
    """

    name: str
    subjects: tuple[str, ...]
    pools: Rows
    test: np.ndarray
    training_sizes: list[int]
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
        return hashlib.sha256(self.name.encode() + rows.tobytes()).hexdigest()


def _training_size(codes: np.ndarray) -> int:
    return sum(count - validation_count(count, VALIDATION_SHARE) for count in np.bincount(codes).tolist() if count)


def _by_class(trials: Trials, subject: str, rows: np.ndarray, in_time: bool) -> list[np.ndarray]:
    if in_time:
        rows = rows[np.lexsort((trials.onsets[rows], trials.sessions[rows]))]
        return [rows[trials.labels[rows] == label] for label in np.unique(trials.labels[rows])]
    rng = np.random.default_rng(job_entropy(0, subject))
    return [rng.permutation(rows[trials.labels[rows] == label]) for label in np.unique(trials.labels[rows])]


def _across_subjects(trials: Trials, pools: Rows, tested: Rows, groups: int | None) -> Iterator[Split]:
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
    for name, group in members.items():
        yield name, {s: rows for s, rows in pools.items() if s not in group}, {s: tested[s] for s in group}


def _within_subjects(trials: Trials, pools: Rows, tested: Rows, folds: int | None, seconds: float) -> Iterator[Split]:
    """`folds` stratified folds of each subject or, with none, one hold-out.

    No fold trains on a trial whose segment overlaps a test trial's. Where segments overlap, a fold tests a stretch of
    time, since scattered test trials would leave little to train on.
    """
    for subject, rows in tested.items():
        in_time = bool(overlapping(trials, rows, rows, seconds).any())
        own, classes = pools.get(subject, rows[:0]), _by_class(trials, subject, rows, in_time)
        if folds:
            if len(rows) < folds:
                raise InputError(f"{subject} has {counted(len(rows), 'trial')} for {folds} folds. Lower --folds.")
            dealt = np.split(np.arange(len(rows)) % folds, np.cumsum(list(map(len, classes)))[:-1])
            numbers = np.concatenate([np.sort(x) if in_time else x for x in dealt])
            parts = {str(number + 1): np.concatenate(classes)[numbers == number] for number in range(folds)}
        elif len(np.setdiff1d(own, rows)):  # other sessions to train on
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


def _fold(codes: np.ndarray, split: Split, kept: np.ndarray, dead: np.ndarray) -> Fold:
    """`codes` numbers each trial's class."""
    name, pools, tested = split
    fitted, pooled = kept.copy(), np.concatenate([np.zeros(0, int), *pools.values()])
    if dead.any():  # judged within the pools, so that the test trials have no say
        fitted[pooled] &= ~spoilt(dead[pooled])
    pools = {subject: rows[fitted[rows]] for subject, rows in pools.items() if fitted[rows].any()}
    remedy = "Add subjects or trials" + ("." if kept.all() else ", or raise --reject.")
    for subject in (subject for subject, rows in tested.items() if not kept[rows].any()):
        raise InputError(f"--reject leaves {subject} no test trial in the fold {name}. Raise it.")
    counts = np.unique(codes[pooled[fitted[pooled]]], return_counts=True)[1]
    if len(counts) < 2:
        raise InputError(f"Without {name}, the training trials hold fewer than two classes. {remedy}")
    sizes = [_training_size(codes[rows]) for rows in pools.values()]
    if sum(sizes) == sum(map(len, pools.values())):
        raise InputError(f"Without {name}, no trial is left for validation: a class needs two or more. {remedy}")
    test = np.concatenate([np.zeros(0, int), *(rows[kept[rows]] for rows in tested.values())])
    rejected = {subject: int((~kept[rows]).sum()) for subject, rows in tested.items()}
    return Fold(name, tuple(tested), pools, test, sizes, rejected, clearly_unequal(counts))


def make_folds(
    trials: Trials, study: Study, protocol: str | None, seconds: float, kept: np.ndarray, dead: np.ndarray
) -> list[Fold]:
    """Trials that are not `kept` leave only after the split, so that rejection moves no other trial.

    Those with a `dead` channel (trial, channel) are tested, but nothing is fitted to them. `seconds` is the
    length of the segment. Without a protocol there is only the final model's fold.
    """
    everyone = {subject: np.flatnonzero(trials.subjects == subject) for subject in naturally_sorted(trials.subjects)}

    def in_sessions(sessions: tuple[str, ...] | None) -> Rows:
        chosen = trials.matching("sessions", sessions)
        return {subject: rows[chosen[rows]] for subject, rows in everyone.items() if chosen[rows].any()}

    pools, tested = in_sessions(study.sessions), in_sessions(study.test_sessions or study.sessions)
    count = (study.folds or DEFAULT_FOLDS) if protocol and protocol.endswith("kfold") else None
    splits: list[Split] = []
    if protocol and protocol.startswith("within"):
        splits = list(_within_subjects(trials, pools, tested, count, seconds))
    elif protocol:
        splits = list(_across_subjects(trials, pools, tested, count))
    if study.final_model:
        splits.append((FINAL, pools, {}))
    codes = np.unique(trials.labels, return_inverse=True)[1]
    return [_fold(codes, split, kept, dead) for split in splits]
