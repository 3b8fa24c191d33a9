"""Statistics over subjects."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import signal, stats

ALPHA = 0.05
RESAMPLES = 10_000
EXACT_UP_TO = 100  # Up to so many subjects, Wilcoxon's p is exact.
FINEST_STEPS = 20_000


def chance_threshold(counts: np.ndarray) -> float:
    """The lowest accuracy that any guessing reaches with a probability of at most 5%. Above 1 if there is none.

    `counts` are the trials of each class. No guess does better than naming the largest.
    """
    trials = counts.sum()
    return float((stats.binom.isf(ALPHA, trials, counts.max() / trials) + 1) / trials)


def balanced_chance_threshold(counts: np.ndarray) -> float:
    """The same for balanced accuracy, and a guess that names each class that occurs equally often."""
    sizes = counts[counts > 0].tolist()
    steps, probability = min(math.lcm(*sizes), FINEST_STEPS), np.ones(1)  # Each class's recall is put on this grid.
    for size in sizes:
        hits, own = np.arange(size + 1), np.zeros(steps + 1)
        np.add.at(own, hits * steps // size, stats.binom.pmf(hits, size, 1 / len(sizes)))
        probability = signal.fftconvolve(probability, own)
    rare = np.flatnonzero((probability[::-1].cumsum()[::-1] <= ALPHA) & (probability > 1e-12))
    return float(rare[0] / (steps * len(sizes))) if len(rare) else math.inf


def bootstrap_interval(scores: np.ndarray) -> tuple[float, float]:
    """The 95% percentile interval of the mean, resampling subjects."""
    means = scores[np.random.default_rng(0).integers(0, len(scores), (RESAMPLES, len(scores)))].mean(1)
    low, high = np.quantile(means, [ALPHA / 2, 1 - ALPHA / 2])
    return float(low), float(high)


@dataclass(frozen=True)
class Comparison:
    difference: float
    p: float
    effect: float  # rank-biserial correlation, from −1 to 1


def compare(first: np.ndarray, second: np.ndarray) -> Comparison:
    """Wilcoxon's two-sided signed-rank test. Subjects with equal scores are left out of it."""
    differences = np.round(first - second, 12)  # equal counts of trials must tie, whatever the rounding
    differing = differences[differences != 0]
    if not len(differing):
        return Comparison(0.0, 1.0, 0.0)
    ranks = stats.rankdata(np.abs(differing))
    effect = float((np.sign(differing) * ranks).sum() / ranks.sum())
    p = _exact_p(ranks, differing > 0) if len(ranks) <= EXACT_UP_TO else float(stats.wilcoxon(differing).pvalue)
    return Comparison(float(differences.mean()), p, effect)


def _exact_p(ranks: np.ndarray, positive: np.ndarray) -> float:
    """Over all sign patterns. Accuracies often tie, and SciPy then enumerates the patterns or approximates."""
    doubled = np.round(2 * ranks).astype(int)
    probability = np.zeros(doubled.sum() + 1)
    probability[0] = 1
    for rank in doubled:
        probability = (probability + np.roll(probability, rank)) / 2
    observed = doubled[positive].sum()
    return float(min(1, 2 * min(probability[: observed + 1].sum(), probability[observed:].sum())))


def least_difference(scores: np.ndarray) -> float:
    """How far two means of (setting, subject) scores must differ to pass a paired t test, with the noise pooled."""
    settings, subjects = scores.shape
    if not (freedom := (settings - 1) * (subjects - 1)):
        return math.nan
    residuals = scores - scores.mean(0) - scores.mean(1, keepdims=True) + scores.mean()
    return float(stats.t.isf(ALPHA / 2, freedom) * np.sqrt(2 * (residuals**2).sum() / freedom / subjects))


def holm(p_values: Sequence[float]) -> np.ndarray:
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(np.asarray(p_values)[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


def smallest_p(subjects: int, comparisons: int) -> float:
    """The lowest Holm-corrected p that so many subjects can give."""
    return min(1.0, comparisons * 2.0 ** (1 - subjects))
