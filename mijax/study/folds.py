"""Leave-one-subject-out folds."""

from dataclasses import dataclass

import numpy as np

from mijax.data.trials import Trials
from mijax.engine.batches import validation_count
from mijax.errors import InputError
from mijax.study.settings import Study
from mijax.text import naturally_sorted

VALIDATION_SHARE = 0.1
FINAL = "final"


@dataclass(frozen=True, eq=False)
class Fold:
    name: str
    subject: str | None  # held out; None for the final model
    pools: dict[str, np.ndarray]  # each training subject's trials, from which validation also draws
    test: np.ndarray
    training_sizes: list[int]  # of the pools, less validation
    access: str = "none"


def _training_size(labels: np.ndarray) -> int:
    counts = np.unique(labels, return_counts=True)[1].tolist()
    return sum(count - validation_count(count, VALIDATION_SHARE) for count in counts)


def make_folds(trials: Trials, study: Study) -> list[Fold]:
    subjects = naturally_sorted(np.unique(trials.subjects))
    if len(subjects) < 2:
        raise InputError(
            f"{trials.source.name} gives only one subject ({subjects[0]}), and leaving one subject out needs at least "
            "two. Add subjects, or check --subjects and --pattern."
        )
    trains = trials.matching("sessions", study.sessions)
    tests = trials.matching("sessions", study.test_sessions or study.sessions)
    pools = {subject: np.flatnonzero((trials.subjects == subject) & trains) for subject in subjects}
    pools = {subject: rows for subject, rows in pools.items() if len(rows)}
    sizes = {subject: _training_size(trials.labels[rows]) for subject, rows in pools.items()}
    classes = {subject: set(np.unique(trials.labels[rows])) for subject, rows in pools.items()}

    def fold(name: str, subject: str | None, test: np.ndarray) -> Fold:
        others = {other: rows for other, rows in pools.items() if other != subject}
        if len(set().union(*(classes[other] for other in others))) < 2:
            raise InputError(f"Without {subject}, the training trials hold fewer than two classes. Add subjects.")
        if all(sizes[other] == len(rows) for other, rows in others.items()):
            raise InputError(f"Without {subject}, no trial is left for validation: a class needs two trials or more.")
        return Fold(name, subject, others, test, [sizes[other] for other in others])

    tested = {subject: np.flatnonzero((trials.subjects == subject) & tests) for subject in subjects}
    folds = [fold(subject, subject, rows) for subject, rows in tested.items() if len(rows)]
    if study.final_model:
        folds.append(fold(FINAL, None, np.zeros(0, int)))
    return folds
