"""A finished job's test predictions, read back from its checkpoint."""

import csv
import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mijax.metrics import area_under_curve, balanced_accuracy, confusion_of
from mijax.storage.checkpoint import PREDICTIONS, REMEDY, DamagedError
from mijax.text import spreadsheet_text


@dataclass(frozen=True)
class Predictions:
    trials: list[tuple[str, int]]  # Each trial has its session, as a table spells it, and its number there.
    labels: np.ndarray  # positions among the classes
    probabilities: np.ndarray  # (trial, class)


def read_predictions(folder: Path, record: dict[str, Any]) -> dict[str, Predictions]:
    """Gives each tested subject's predictions."""
    classes, path = record["data"]["classes"], folder / PREDICTIONS
    names = list(map(spreadsheet_text, classes))
    rows: dict[str, list[dict[str, str]]] = {}
    try:
        with path.open(encoding="utf-8", newline="") as file:
            for row in csv.DictReader(file):
                rows.setdefault(row["subject"], []).append(row)
        return {
            subject: Predictions(
                [(row["session"], int(row["trial"])) for row in own],
                np.array([names.index(row["label"]) for row in own]),
                np.array([[row[f"p_{name}"] for name in classes] for row in own], float),
            )
            for subject in record["split"]["test"]
            for own in [rows[spreadsheet_text(subject)]]
        }
    except (OSError, ValueError, KeyError, TypeError, csv.Error) as error:
        raise DamagedError(f"{path} is damaged or unreadable ({type(error).__name__}: {error}). {REMEDY}") from None


def verified_predictions(folder: Path, record: dict[str, Any]) -> bytes:
    """The job's predictions.csv.

    The first releases stored no checksum of it, so there it must give the job's scores.
    """
    path = folder / PREDICTIONS
    try:
        content = path.read_bytes()
    except OSError as error:
        raise DamagedError(f"{path} cannot be read ({error.strerror}). {REMEDY}") from None
    if "predictions_checksum" in record:
        whole = hashlib.sha256(content).hexdigest() == record["predictions_checksum"]
    elif "confusion" in record["scores"]:
        classes, own = len(record["data"]["classes"]), read_predictions(folder, record).values()
        confusion = sum(confusion_of(x.labels, x.probabilities.argmax(1), classes) for x in own)
        whole = content.endswith(b"\n") and np.array_equal(confusion, record["scores"]["confusion"])
    else:
        whole = True
    if not whole:
        raise DamagedError(f"{path} is damaged: it no longer holds the predictions that its job made. {REMEDY}")
    return content


def with_all_scores(folder: Path, record: dict[str, Any]) -> dict[str, Any]:
    """Adds the balanced accuracy and the AUC to a record that was stored without them."""
    if "confusion" not in record["scores"] or "auc" in record["scores"]:
        return record
    predictions = read_predictions(folder, record)

    def completed(scores: dict[str, Any], own: list[Predictions]) -> dict[str, Any]:
        labels, probabilities = np.concatenate([p.labels for p in own]), np.concatenate([p.probabilities for p in own])
        balanced = balanced_accuracy(np.array(scores["confusion"]))
        return scores | {"balanced_accuracy": balanced, "auc": area_under_curve(labels, probabilities)}

    parts = {name: completed(x, [predictions[name]]) for name, x in record.get("subject_scores", {}).items()}
    whole = completed(record["scores"], list(predictions.values()))
    return record | {"scores": whole} | ({"subject_scores": parts} if parts else {})
