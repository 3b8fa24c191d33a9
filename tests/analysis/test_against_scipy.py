"""Every test over subjects, on seeded random scores."""

import numpy as np
import pytest
from scipy import stats

from mijax.analysis.meta_analysis import advantage, combined
from mijax.analysis.statistics import compare, holm

SEEDS = range(12)


def scores(seed, subjects):
    """Most subjects gain a little and a few lose much, so that the mean and the ranks often disagree."""
    rng = np.random.default_rng(seed)
    gains = rng.integers(-1, 4, subjects) - 20 * (rng.random(subjects) < 0.12)
    first = rng.integers(50, 80, subjects)
    return (first + gains) / 100, first / 100, gains


def over_all_signs(values, alternative):
    options = {"permutation_type": "samples", "n_resamples": np.inf, "alternative": alternative}
    return stats.permutation_test((values,), np.sum, **options).pvalue


@pytest.mark.parametrize("seed", SEEDS)
def test_the_paired_test(seed):
    first, second, gains = scores(seed, 10)
    ranks = np.sign(gains[gains != 0]) * stats.rankdata(np.abs(gains[gains != 0]))
    assert compare(first, second).p == pytest.approx(over_all_signs(ranks, "two-sided"))
    first, second, gains = scores(seed, 160)
    assert compare(first, second).p == pytest.approx(stats.wilcoxon(gains).pvalue)
    first, second = np.random.default_rng(seed).random((2, 30))
    assert compare(first, second).p == pytest.approx(stats.wilcoxon(first, second, method="exact").pvalue)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("sign", [1, -1])
def test_the_combined_test(seed, sign):
    small, large = scores(seed, 10), scores(seed, 40)
    parts = [advantage(*x[:2][::sign]) for x in (small, large)]
    expected = [
        min(over_all_signs(sign * small[2], "greater"), 1 - 2.0**-10),
        stats.wilcoxon(sign * large[2], alternative="greater").pvalue,
    ]
    assert [part.p for part in parts] == pytest.approx(expected)
    assert combined(parts).p == pytest.approx(stats.norm.sf(stats.norm.isf(expected) @ np.sqrt([10, 40]) / np.sqrt(50)))


@pytest.mark.parametrize("seed", SEEDS)
def test_holms_p_is_the_lowest_level_at_which_the_steps_reject(seed):
    p = np.random.default_rng(seed).random(7) ** 4
    for level in (0.001, 0.01, 0.05, 0.3):
        passed = np.cumprod(np.sort(p) <= level / np.arange(7, 0, -1)).sum()
        assert ((holm(p) <= level) == (stats.rankdata(p) <= passed)).all()
