"""Files → rows of predictions, for `mijax predict`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mijax.decoding.checkpoint import Checkpoint
from mijax.errors import InputError
from mijax.files import writing_to
from mijax.metrics import accuracy, balanced_accuracy, confusion_of
from mijax.trials.balance import clearly_unequal
from mijax.trials.trials import Trials

COLUMNS = ("subject", "session", "trial", "label", "predicted")
LIVE_COLUMN = "lsl_time"


def verdict(classes: Sequence[str], probabilities: np.ndarray) -> list:
    if not np.isfinite(probabilities).all():
        return [None] * (1 + len(probabilities))
    return [classes[int(probabilities.argmax())], *probabilities]


def header(classes: Sequence[str]) -> list[str]:
    return [*COLUMNS, *(f"p_{name}" for name in classes)]


def require_replaceable(out: Path) -> None:
    """Predictions can be made again, unlike the log of a live session."""
    with writing_to(out):
        if not out.exists() or not out.stat().st_size:
            return
        with out.open("rb") as file:
            columns = file.readline(10_000).decode(errors="replace").strip().split(",")
    if LIVE_COLUMN in columns or tuple(columns[: len(COLUMNS)]) != COLUMNS:
        what = "the log of a live session" if LIVE_COLUMN in columns else "something other than predictions"
        raise InputError(f"--out {out} would overwrite {what}.")


def trial_rows(checkpoint: Checkpoint, trials: Trials) -> list[list]:
    facts = zip(*(x.tolist() for x in (trials.subjects, trials.sessions, trials.numbers, trials.labels)), strict=True)
    return [
        [*trial, *verdict(checkpoint.classes, p)] for trial, p in zip(facts, checkpoint.predict(trials), strict=True)
    ]


def accuracies(classes: Sequence[str], rows: list[list]) -> dict[str, Any]:
    """Of the rows with a label and a prediction. The balanced accuracy is there only if the classes are unequal."""
    pairs = [list(map(classes.index, row[3:5])) for row in rows if row[3] in classes and row[4]]
    if not pairs:
        return {"labelled": 0, "accuracy": None}
    confusion = confusion_of(np.array(pairs)[:, 0], np.array(pairs)[:, 1], len(classes))
    balanced = {"balanced_accuracy": balanced_accuracy(confusion)} if clearly_unequal(confusion.sum(1)) else {}
    return {"labelled": len(pairs), "accuracy": accuracy(confusion), **balanced}
