"""Which settings mattered."""

import itertools

import numpy as np
import pytest
from scipy import stats

from mijax.analysis.questions.settings import explained_share, influences
from mijax.settings.cell import Cell


@pytest.mark.parametrize("seed", range(5))
def test_the_share_is_the_omega_squared_of_scipys_anova(seed):
    rng = np.random.default_rng(seed)
    levels = rng.integers(0, 4, 50)
    scores = rng.standard_normal(50) + 0.2 * seed * levels
    f = stats.f_oneway(*(scores[levels == level] for level in range(4))).statistic
    assert explained_share(levels, scores) == pytest.approx(max(3 * (f - 1) / (3 * (f - 1) + 50), 0))


def test_a_planted_influence_comes_first_and_a_methods_default_is_not_mistaken_for_one():
    rng, scores = np.random.default_rng(0), {}
    for method, window, _ in itertools.product(("tfoc", "compact"), (64, 128), range(20)):
        cell = Cell(method, (0, 4), window, learning_rate=10 ** rng.uniform(-4, -2), optimizer=f"of {method}")
        scores[cell] = -abs(np.log10(cell.learning_rate) + 3) + 0.3 * (method == "compact") + rng.normal(0, 0.05)
    found = {own.name: own.share for own in influences(scores)}
    assert (
        list(found) == ["learning_rate", "method", "window"] and found["learning_rate"] > 0.4 > 0.05 > found["window"]
    )


def test_a_setting_gets_no_credit_for_one_that_was_drawn_along_with_it():
    cells = [Cell("tfoc", (0, 4), 64 if n < 6 or n == 7 else 128, learning_rate=0.1 * (n + 1)) for n in range(12)]
    found = influences({cell: 0.5 + 0.4 * (cell.window == 64) for cell in cells})
    assert [(own.name, round(own.share, 6)) for own in found] == [("window", 1), ("learning_rate", 0)]
