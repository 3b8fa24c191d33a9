"""Voting across seeds: the mean of their probabilities decides each trial."""

from dataclasses import dataclass

import numpy as np

from mijax.analysis.results import Results
from mijax.metrics import cohen_kappa, confusion_of
from mijax.settings.cell import Cell
from mijax.storage.predictions import read_predictions


@dataclass(frozen=True)
class Vote:
    seeds: int
    accuracies: np.ndarray  # There is one for each subject.
    kappas: np.ndarray  # There is one for each subject whose kappa is defined.


def vote(results: Results, cell: Cell) -> Vote | None:
    """None unless every fold has the same number of seeds, and more than one."""
    tested, classes = results.by_fold(cell), len(results.data["classes"])
    counts = set(map(len, tested.values()))
    if len(counts) > 1 or counts == {1}:
        return None
    folds: dict[str, list[np.ndarray]] = {}
    for (subject, _), seeds in tested.items():
        own = [read_predictions(results.path_of(record), record)[subject] for record in seeds]
        voted = np.mean([predictions.probabilities for predictions in own], 0).argmax(1)
        folds.setdefault(subject, []).append(confusion_of(own[0].labels, voted, classes))
    subjects = [folds[subject] for subject in results.subjects if subject in folds]
    kappas = ([kappa for kappa in map(cohen_kappa, own) if kappa is not None] for own in subjects)
    accuracies = list(map(results.score, subjects))
    return Vote(counts.pop(), np.array(accuracies), np.array([np.mean(own) for own in kappas if own]))
