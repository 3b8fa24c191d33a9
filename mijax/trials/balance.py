"""Classes of unequal size."""

import numpy as np

UNEQUAL_RATIO = 1.5  # Classes are unequal once the largest is so many times the smallest, as at 60 to 40.
FEW_TRIALS = 4  # A difference of up to so many trials is an accident of a small sample.


def clearly_unequal(counts: np.ndarray) -> bool:
    """`counts` are the trials of each class."""
    return bool(counts.max() > UNEQUAL_RATIO * counts.min() and counts.max() - counts.min() > FEW_TRIALS)


def class_weights(labels: np.ndarray, classes: int) -> np.ndarray:
    """For each class, the weight of a trial that makes all present classes count alike. Their mean over trials is 1."""
    counts = np.bincount(labels, minlength=classes)
    return len(labels) / (np.count_nonzero(counts) * np.maximum(counts, 1))


def trial_weights(labels: np.ndarray, classes: int, weighted: bool) -> np.ndarray:
    return class_weights(labels, classes)[labels] if weighted else np.ones(len(labels))
