"""Labels as a matrix with a column for each class, as Keras wants them."""

import numpy as np

MOST_CLASSES = 64


def is_one_hot(x: np.ndarray) -> bool:
    """A row of zeros is a trial without a label."""
    if x.ndim != 2 or x.dtype.kind not in "fiub" or not 1 < min(x.shape) <= MOST_CLASSES:
        return False
    return bool(
        np.isin(x[:8, :8], (0, 1)).all() and np.isin(x, (0, 1)).all() and x.any() and _by_row(x).sum(1).max() == 1
    )


def _by_row(x: np.ndarray) -> np.ndarray:
    """MATLAB has a column for each trial."""
    return x if x.sum(1).max() == 1 else x.T


def class_numbers(x: np.ndarray) -> np.ndarray:
    """They count from 0, as `np.argmax` does."""
    rows = _by_row(x)
    return np.where(rows.any(1), rows.argmax(1), np.nan)
