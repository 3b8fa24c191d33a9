"""Scores of a set of test predictions."""

from typing import Any

import numpy as np


def confusion_of(labels: np.ndarray, predicted: np.ndarray, classes: int) -> np.ndarray:
    """(true class, predicted class)."""
    return np.bincount(labels * classes + predicted, minlength=classes**2).reshape(classes, classes)


def accuracy(confusion: np.ndarray) -> float:
    return float(np.trace(confusion) / confusion.sum())


def balanced_accuracy(confusion: np.ndarray) -> float:
    """The mean share of hits within each class that occurs."""
    counts = confusion.sum(1)
    return float((confusion.diagonal()[counts > 0] / counts[counts > 0]).mean())


def cross_entropy(labels: np.ndarray, probabilities: np.ndarray) -> float:
    likelihood = probabilities[np.arange(len(labels)), labels].astype(np.float64)
    return float(-np.log(np.maximum(likelihood, 1e-30)).mean())


def cohen_kappa(confusion: np.ndarray) -> float | None:
    """None where it is undefined: labels and predictions all of one class."""
    total = confusion.sum()
    expected = (confusion.sum(0) @ confusion.sum(1)) / total**2
    return float((np.trace(confusion) / total - expected) / (1 - expected)) if expected < 1 else None


def area_under_curve(labels: np.ndarray, probabilities: np.ndarray) -> float | None:
    """Of the ROC curve: each class against the rest, averaged. None if only one class occurs."""
    present = np.unique(labels)
    if len(present) < 2:
        return None
    if probabilities.shape[1] == 2:  # the smaller of two probabilities keeps its digits where the larger rounds to 1
        with np.errstate(divide="ignore"):
            logs = np.log(probabilities.astype(np.float64))
        return _share_ranked_above(logs[:, 1] - logs[:, 0], labels == 1)
    return float(np.mean([_share_ranked_above(probabilities[:, code], labels == code) for code in present]))


def _share_ranked_above(values: np.ndarray, positive: np.ndarray) -> float:
    """Of all pairs of a positive and another trial. A tie counts half."""
    others, own = np.sort(values[~positive]), values[positive]
    return float((others.searchsorted(own, "left") + others.searchsorted(own, "right")).mean() / (2 * len(others)))


def all_scores(labels: np.ndarray, probabilities: np.ndarray) -> dict[str, Any]:
    confusion = confusion_of(labels, probabilities.argmax(1), probabilities.shape[1])
    return {
        "accuracy": accuracy(confusion),
        "kappa": cohen_kappa(confusion),
        "confusion": confusion.tolist(),
        "balanced_accuracy": balanced_accuracy(confusion),
        "auc": area_under_curve(labels, probabilities),
    }
