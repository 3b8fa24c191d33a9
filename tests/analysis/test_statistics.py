import numpy as np
import pytest
from scipy import stats

from mijax.analysis.statistics import bootstrap_interval, chance_threshold, compare, holm, smallest_p
from mijax.storage.records import cohen_kappa


@pytest.mark.parametrize(("trials", "classes"), [(5, 2), (20, 2), (45, 2), (480, 2), (288, 4)])
def test_the_chance_threshold_is_the_first_significant_count(trials, classes):
    hits = round(chance_threshold(trials, classes) * trials)
    below, at = (stats.binomtest(k, trials, 1 / classes, alternative="greater").pvalue for k in (hits - 1, hits))
    assert at <= 0.05 < below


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
