"""The controls' classifiers. Each is fitted to many labellings at once, for a permutation test.

`labellings` are (labelling, trial). Both weigh the classes equally. Called with a fold's training and test trials, they
return (labelling, test trial). Their sums over a fold's training trials are the sums over all trials less those over
the few others, so that leaving out each subject in turn takes time in proportion to the subjects, not to their square.
"""

from collections.abc import Callable

import numpy as np

from mijax.models.lda import shrunk
from mijax.trials.trials import Trials

PLACES = 10  # A session is cut into so many parts.
REMEMBERED = 3  # The classes of so many earlier trials are known.
Sums = list[np.ndarray]


def _summing(sums_over: Callable[[np.ndarray], Sums], trials: int) -> Callable[[np.ndarray], Sums]:
    """`sums_over`, by subtraction where the rows that are left out are fewer."""
    totals: Sums = []

    def sums(rows: np.ndarray) -> Sums:
        if len(rows) <= trials / 2:
            return sums_over(rows)
        if not totals:
            totals.extend(sums_over(np.arange(trials)))
        others = np.ones(trials, bool)
        others[rows] = False
        return [whole - part for whole, part in zip(totals, sums_over(np.flatnonzero(others)), strict=True)]

    return sums


def linear(x: np.ndarray, labellings: np.ndarray, classes: int) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """A linear discriminant with the covariance of all training trials, which no labelling changes."""
    # Every fold scales its own features. Doing it once for all beforehand only keeps the subtractions exact.
    x = x.astype(np.float64)
    x = (x - x.mean(0)) / np.where(x.std(0) > 0, x.std(0), 1)
    squares = x**2

    def sums_over(rows: np.ndarray) -> Sums:
        own = (labellings[None, :, rows] == np.arange(classes)[:, None, None]).astype(np.float64)
        return [x[rows].sum(0), x[rows].T @ x[rows], own.sum(2, keepdims=True), own @ x[rows]]

    sums = _summing(sums_over, len(x))

    def classify(training: np.ndarray, test: np.ndarray) -> np.ndarray:
        total, products, counts, class_totals = sums(training)
        mean = total / len(training)
        covariance = products / len(training) - np.outer(mean, mean)
        scale = 1 / np.sqrt(np.where(covariance.diagonal() > 1e-12, covariance.diagonal(), np.inf))
        norms = (squares @ scale**2 - 2 * x @ (mean * scale**2) + mean**2 @ scale**2)[training]
        precision = np.linalg.inv(shrunk(covariance * np.outer(scale, scale), norms)).astype(np.float32)
        means = ((class_totals / np.maximum(counts, 1) - mean) * scale).astype(np.float32)
        kernels, tested = means @ precision, ((x[test] - mean) * scale).astype(np.float32)
        return np.where(counts, kernels @ tested.T - (kernels * means).sum(2, keepdims=True) / 2, -np.inf).argmax(0)

    return classify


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
    categories: list[np.ndarray], labellings: np.ndarray, classes: int
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """Each category votes for the classes that it met in training more often than expected.

    A kind of category counts only as far as its table departs from chance, or its noise would drown the others.
    """
    each, sizes = np.arange(len(labellings))[:, None], [int(values.max()) + 1 for values in categories]

    def sums_over(rows: np.ndarray) -> Sums:
        return [
            np.bincount(
                ((each * size + values[:, rows]) * classes + labellings[:, rows]).ravel(),
                minlength=len(each) * size * classes,
            ).reshape(len(each), size, classes)
            for values, size in zip(categories, sizes, strict=True)
        ]

    sums = _summing(sums_over, labellings.shape[1])

    def classify(training: np.ndarray, test: np.ndarray) -> np.ndarray:
        votes = np.zeros((len(labellings), len(test), classes))
        for values, counts in zip(categories, sums(training), strict=True):
            expected = counts.sum(2, keepdims=True) * counts.sum(1, keepdims=True) / len(training)
            excess = (counts - expected) / np.maximum(expected, 1e-9)
            chi_square, freedom = (excess**2 * expected).sum((1, 2)), (counts.any(2).sum(1) - 1) * (classes - 1)
            trust = np.maximum(1 - freedom / np.maximum(chi_square, 1e-9), 1e-3)
            votes += trust[:, None, None] * excess[each, values[:, test]]
        return votes.argmax(2)

    return classify
