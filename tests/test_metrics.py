import numpy as np
import pytest
from scipy.special import softmax
from sklearn import metrics

from mijax.metrics import all_scores


@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("seed", range(4))
def test_the_scores_are_scikit_learns_also_with_ties(classes, seed):
    rng = np.random.default_rng(seed)
    labels = np.append(np.arange(classes), rng.choice(classes, 150, p=rng.dirichlet([2] * classes)))
    probabilities = softmax((np.eye(classes)[labels] + rng.normal(size=(len(labels), classes))).round(seed % 2 * 9), 1)
    probabilities = probabilities.round(9)
    ours, predicted = all_scores(labels, probabilities), probabilities.argmax(1)
    assert ours["balanced_accuracy"] == pytest.approx(metrics.balanced_accuracy_score(labels, predicted))
    assert ours["kappa"] == pytest.approx(metrics.cohen_kappa_score(labels, predicted))
    scores = probabilities[:, 1] if classes == 2 else probabilities
    assert ours["auc"] == pytest.approx(metrics.roc_auc_score(labels, scores, multi_class="ovr"))


def test_the_auc_keeps_an_order_that_rounding_hides_and_needs_two_classes():
    sure = np.float32([[1e-20, 1], [1e-30, 1], [1, 1e-20], [1, 1e-30]])
    assert all_scores(np.array([0, 1, 0, 0]), sure)["auc"] == 1
    assert all_scores(np.ones(4, int), sure)["auc"] is None
