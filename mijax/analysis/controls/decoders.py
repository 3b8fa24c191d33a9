"""The controls' classifiers. Each is fitted to many labellings at once, for a permutation test.

`labellings` are (labelling, trial). Both weigh the classes equally, and return (labelling, test trial).
"""

import numpy as np

from mijax.models.lda import shrunk_covariance
from mijax.trials.trials import Trials

PLACES = 10  # parts of a session
REMEMBERED = 3  # trials


def linear(x: np.ndarray, labellings: np.ndarray, classes: int, training: np.ndarray, test: np.ndarray) -> np.ndarray:
    """A linear discriminant with the covariance of all training trials, which no labelling changes."""
    mean, deviation = x[training].mean(0), x[training].std(0)
    fitted, tested = ((x[rows] - mean) / np.where(deviation > 0, deviation, 1) for rows in (training, test))
    precision = np.linalg.inv(shrunk_covariance(fitted.astype(np.float64))).astype(np.float32)
    labels, scores = labellings[:, training], []
    for code in range(classes):
        own = (labels == code).astype(np.float32)
        counts = own.sum(1, keepdims=True)
        means = own @ fitted / np.maximum(counts, 1)
        kernels = means @ precision
        scores.append(np.where(counts, kernels @ tested.T - (kernels * means).sum(1, keepdims=True) / 2, -np.inf))
    return np.argmax(scores, 0)


def circumstances(trials: Trials, labellings: np.ndarray, classes: int) -> list[np.ndarray]:
    """Categories (labelling, trial): the number in the session, the part of it, and the last one, two, … classes."""
    places, parts = np.zeros((2, len(trials)), np.int32)
    earlier = np.full((REMEMBERED, *labellings.shape), classes, np.int32)
    for rows in trials.session_rows().values():
        rows = rows[np.argsort(trials.numbers[rows], kind="stable")]
        places[rows] = trials.numbers[rows] - trials.numbers[rows[0]]
        parts[rows] = np.arange(len(rows)) * PLACES // len(rows)
        for lag in range(1, REMEMBERED + 1):
            earlier[lag - 1][:, rows[lag:]] = labellings[:, rows[:-lag]]
    histories = np.cumsum(earlier * (classes + 1) ** np.arange(REMEMBERED)[:, None, None], 0, np.int32)
    seen = (np.unique(x, return_inverse=True)[1].reshape(x.shape).astype(np.int32) for x in (places, *histories))
    return [np.broadcast_to(x, labellings.shape) for x in (parts, *seen)]


def by_counts(
    categories: list[np.ndarray], labellings: np.ndarray, classes: int, training: np.ndarray, test: np.ndarray
) -> np.ndarray:
    """Each category votes for the classes that it met in training more often than expected.

    A kind of category counts only as far as its table departs from chance, or its noise would drown the others.
    """
    labels, each = labellings[:, training], np.arange(len(labellings))[:, None]
    votes = np.zeros((len(labellings), len(test), classes))
    for values in categories:
        size = int(values.max()) + 1
        cells = ((each * size + values[:, training]) * classes + labels).ravel()
        counts = np.bincount(cells, minlength=len(each) * size * classes).reshape(len(each), size, classes)
        expected = counts.sum(2, keepdims=True) * counts.sum(1, keepdims=True) / len(training)
        excess = (counts - expected) / np.maximum(expected, 1e-9)
        chi_square, freedom = (excess**2 * expected).sum((1, 2)), (counts.any(2).sum(1) - 1) * (classes - 1)
        trust = np.maximum(1 - freedom / np.maximum(chi_square, 1e-9), 1e-3)
        votes += trust[:, None, None] * excess[each, values[:, test]]
    return votes.argmax(2)
