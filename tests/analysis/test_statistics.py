import numpy as np
import pytest
from scipy import stats

from mijax.analysis.statistics import (
    balanced_chance_threshold,
    bootstrap_interval,
    chance_threshold,
    compare,
    holm,
    smallest_p,
)
from mijax.metrics import cohen_kappa


@pytest.mark.parametrize("counts", [[10, 10], [23, 22], [240, 240], [72] * 4, [165, 32]])
def test_the_chance_threshold_is_the_first_significant_count(counts):
    counts, trials = np.array(counts), sum(counts)
    hits = round(chance_threshold(counts) * trials)
    below, at = (
        stats.binomtest(k, trials, max(counts) / trials, alternative="greater").pvalue for k in (hits - 1, hits)
    )
    assert at <= 0.05 < below


@pytest.mark.parametrize("counts", [[20, 20], [165, 32], [1009, 131], [30, 7, 11], [9, 0, 14]])
def test_the_balanced_threshold_is_the_first_that_guessing_seldom_reaches(counts):
    scores, chances = np.zeros(1), np.ones(1)
    sizes = [size for size in counts if size]
    for size in sizes:  # every outcome, one by one
        scores = np.add.outer(scores, np.arange(size + 1) / size / len(sizes)).ravel()
        chances = np.outer(chances, stats.binom.pmf(np.arange(size + 1), size, 1 / len(sizes))).ravel()
    threshold = balanced_chance_threshold(np.array(counts))
    assert chances[scores >= threshold - 1e-12].sum() <= 0.05 < chances[scores >= threshold - 0.03].sum()
    assert chances[scores >= scores[scores < threshold - 1e-4].max() - 1e-12].sum() > 0.05


def test_no_score_is_above_chance_with_one_class():
    assert chance_threshold(np.array([40, 0])) > 1 and balanced_chance_threshold(np.array([40, 0])) > 1


@pytest.mark.parametrize("seed", range(12))
def test_wilcoxon_agrees_with_scipy_also_with_ties_and_zeros(seed):
    rng = np.random.default_rng(seed)
    first, second = rng.integers(300, 300 + (6 if seed % 2 else 100), (2, 9))
    ours, differences = compare(first / 480, second / 480), (first - second)[first != second]
    assert ours.p == pytest.approx(stats.wilcoxon(differences, method=stats.PermutationMethod()).pvalue)
    positive, total = stats.wilcoxon(differences, alternative="greater").statistic, sum(range(len(differences) + 1))
    assert ours.effect == pytest.approx(2 * positive / total - 1)


@pytest.mark.parametrize(("subjects", "method"), [(40, "exact"), (109, "asymptotic")])
def test_wilcoxon_for_many_subjects(subjects, method):
    first, second = np.random.default_rng(0).uniform(size=(2, subjects))
    assert compare(first, second).p == pytest.approx(stats.wilcoxon(first, second, method=method).pvalue)


def test_known_answers():
    assert compare(np.ones(5), np.ones(5)).p == 1
    assert holm([0.01, 0.04, 0.03, 0.005, 0.9]) == pytest.approx([0.04, 0.09, 0.09, 0.025, 0.9])
    assert smallest_p(9, 8) == 8 * stats.wilcoxon(np.arange(1, 10)).pvalue
    assert cohen_kappa(np.array([[20, 5], [10, 15]])) == pytest.approx(0.4)
    assert cohen_kappa(np.array([[7, 0], [0, 0]])) is None


def test_the_bootstrap_agrees_with_scipy():
    scores = np.random.default_rng(1).uniform(0.5, 0.85, 9)
    reference = stats.bootstrap([scores], np.mean, method="percentile", rng=2).confidence_interval
    assert bootstrap_interval(scores) == pytest.approx(tuple(reference), abs=0.003)
