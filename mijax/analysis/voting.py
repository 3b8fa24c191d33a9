"""Voting across seeds: the mean of their probabilities decides each trial."""

import csv
from dataclasses import dataclass

import numpy as np

from mijax.analysis.results import Results
from mijax.settings.cell import Cell
from mijax.storage.checkpoint import PREDICTIONS
from mijax.storage.records import Record, cohen_kappa
from mijax.text import spreadsheet_text


@dataclass(frozen=True)
class Vote:
    seeds: int
    accuracies: np.ndarray  # of each subject
    kappas: np.ndarray  # where defined


def _predictions(results: Results, record: Record) -> tuple[list[int], np.ndarray]:
    """The labels and probabilities of the record's subject."""
    classes, subject = results.data["classes"], spreadsheet_text(record["subject"])
    with (results.path_of(record) / PREDICTIONS).open(encoding="utf-8", newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["subject"] == subject]
    names = list(map(spreadsheet_text, classes))
    return [names.index(row["label"]) for row in rows], np.array(
        [[float(row[f"p_{c}"]) for c in classes] for row in rows]
    )


def vote(results: Results, cell: Cell) -> Vote | None:
    """None unless every fold has the same number of seeds, and more than one."""
    units, classes = results.by_unit(cell), len(results.data["classes"])
    counts = set(map(len, units.values()))
    if len(counts) > 1 or counts == {1}:
        return None
    folds: dict[str, list[np.ndarray]] = {}
    for (subject, _), seeds in units.items():
        labels, probabilities = zip(*(_predictions(results, record) for record in seeds), strict=True)
        confusion = np.zeros((classes, classes), int)
        np.add.at(confusion, (labels[0], np.mean(probabilities, 0).argmax(1)), 1)
        folds.setdefault(subject, []).append(confusion)
    subjects = [folds[subject] for subject in results.subjects if subject in folds]
    kappas = ([kappa for kappa in map(cohen_kappa, own) if kappa is not None] for own in subjects)
    accuracies = [np.mean([np.trace(confusion) / confusion.sum() for confusion in own]) for own in subjects]
    return Vote(counts.pop(), np.array(accuracies), np.array([np.mean(own) for own in kappas if own]))
