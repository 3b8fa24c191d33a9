"""Combines the comparison of two methods over several data sets, as MOABB does (Jayaram and Barachant, 2018)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

FEWEST_FOR_WILCOXON = 20  # With fewer subjects, the signs are permuted instead.
NEARLY_NOTHING = 1e-15  # Stouffer's method cannot take a p of 0 or 1.


@dataclass(frozen=True)
class Advantage:
    """Of one method over another.

    Attributes:
        effect: The mean difference between subjects' scores, divided by its deviation.
        p: It is one-sided: the chance of so large an advantage if there is none.
    """

    subjects: int
    effect: float
    p: float


def _permutation_p(differences: np.ndarray) -> float:
    """Over every pattern of signs, where MOABB draws 10,000 of them for more than 13 subjects."""
    sums = np.zeros(1)
    for difference in differences:
        sums = np.concatenate([sums + difference, sums - difference])
    return min(int((sums >= differences.sum() - 1e-12).sum()), len(sums) - 1) / len(sums)


def _wilcoxon_p(differences: np.ndarray) -> float:
    if not differences.any():
        return 0.5
    return float(np.clip(stats.wilcoxon(differences, alternative="greater").pvalue, NEARLY_NOTHING, 1 - NEARLY_NOTHING))


def advantage(first: np.ndarray, second: np.ndarray) -> Advantage:
    """Within one data set, from the scores of two or more subjects."""
    differences = np.round(first - second, 12)  # Equal counts of trials must tie, whatever the rounding.
    mean, test = differences.mean(), _permutation_p if len(differences) < FEWEST_FOR_WILCOXON else _wilcoxon_p
    effect = mean / differences.std(ddof=1) if np.ptp(differences) else np.copysign(np.inf, mean) if mean else 0.0
    return Advantage(len(differences), float(effect), test(differences))


def combined(parts: Sequence[Advantage]) -> Advantage:
    """Each data set weighs with the square root of its number of subjects."""
    weights = np.sqrt([part.subjects for part in parts])
    with np.errstate(invalid="ignore"):
        effect = np.average([part.effect for part in parts], weights=weights)
    p = stats.combine_pvalues([part.p for part in parts], "stouffer", weights).pvalue
    return Advantage(sum(part.subjects for part in parts), float(effect), float(p))
