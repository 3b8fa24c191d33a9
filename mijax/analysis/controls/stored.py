"""The controls' outcomes in a run directory: controls.json for the report, and controls.csv for the user."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mijax.files import write_json, write_text
from mijax.metrics import accuracy, balanced_accuracy, confusion_of
from mijax.storage.checkpoint import read_versioned
from mijax.storage.directory import study_key
from mijax.text import csv_text, naturally_sorted

FORMAT = 1
NAMES = ("eyes", "visual", "muscle", "before-cue", "order")
STORE, TABLE = "controls.json", "controls.csv"
COLUMNS = ("control", "segment", "subject", "n_test", "accuracy", "balanced_accuracy", "protocol")


@dataclass(frozen=True)
class Outcome:
    control: str
    segment: str
    protocol: str
    sees: str
    predicted: list[int]  # each trial's class, or -1 if it was not tested
    p: float  # It tests against chance, and is not corrected.


@dataclass(frozen=True)
class Controls:
    classes: list[str]
    subjects: list[str]  # `subjects`, `sessions`, `numbers` and `labels` each have one entry for every trial.
    sessions: list[str]
    numbers: list[int]
    labels: list[int]
    outcomes: list[Outcome]
    unsupported: dict[str, str]  # For each control that could not run, it gives the reason.

    def confusions(self, outcome: Outcome) -> dict[str, np.ndarray]:
        """Gives each tested subject's confusion matrix."""
        subjects, labels, predicted = map(np.array, (self.subjects, self.labels, outcome.predicted))
        masks = {name: (subjects == name) & (predicted >= 0) for name in naturally_sorted(subjects[predicted >= 0])}
        return {name: confusion_of(labels[own], predicted[own], len(self.classes)) for name, own in masks.items()}


def write_controls(folder: Path, study: str, controls: Controls) -> None:
    """`study` is the plan's key, which covers the data, the segments and the folds."""
    write_json(folder / STORE, {"format": FORMAT, "study": study, **dataclasses.asdict(controls)})
    write_table(folder, controls)


def read_controls(folder: Path, manifest: dict[str, Any]) -> Controls | None:
    """None if there are none, or only those of an earlier study in this folder."""
    if not (folder / STORE).exists():
        return None
    fields = tuple(field.name for field in dataclasses.fields(Controls))
    stored = read_versioned(folder / STORE, FORMAT, ("study", *fields), "Delete it, or run the study with --controls.")
    if stored["study"] != study_key(manifest):
        return None
    stored["outcomes"] = [Outcome(**outcome) for outcome in stored["outcomes"]]
    return Controls(**{name: stored[name] for name in fields})


def write_table(folder: Path, controls: Controls | None) -> None:
    """Without controls, the table of an earlier study's is removed."""
    if controls is None:
        if (folder / STORE).exists():
            (folder / TABLE).unlink(missing_ok=True)
        return
    rows = [
        [outcome.control, outcome.segment, subject, x.sum(), accuracy(x), balanced_accuracy(x), outcome.protocol]
        for outcome in controls.outcomes
        for subject, x in controls.confusions(outcome).items()
    ]
    write_text(folder / TABLE, csv_text([COLUMNS, *rows]))
