"""Runs side by side, and the statistics of calibration."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from made_up_runs import make_run, people
from scipy import stats
from studies import command

import mijax
from mijax.analysis.calibration import Curve
from mijax.analysis.meta_analysis import advantage, combined
from mijax.settings.cell import Cell

STUDY = mijax.Study(methods=["bandpower-lda", "csp-lda"], segments=["0-2"])
HITS = {"bandpower-lda": [70, 61, 82, 55, 67, 74, 90, 58, 66], "csp-lda": [66, 62, 75, 50, 58, 72, 79, 61, 60]}


def scores(job):
    return HITS[job.cell.method][int(job.fold.subject[3:]) - 1], 0.7


def run_in(folder, study, trials, outcome=scores):
    folder.mkdir()
    make_run(folder, study, trials, outcome)
    return folder


def drawn(subjects):
    return np.random.default_rng(subjects).normal([0.72, 0.7], 0.05, (subjects, 2)).T


def test_tests_are_combined_as_moabb_combines_them():
    """The figures are those of `find_significant_differences` in MOABB 1.7.2, on these scores.

    Its data sets must come in the order of their names, or it gives each the weight of another.
    """
    parts = [advantage(*drawn(subjects)) for subjects in (5, 12, 30)]
    assert (combined(parts).p, combined(parts).effect) == pytest.approx((0.014452219, 0.324296499))


def test_a_few_subjects_are_tested_as_scipy_permutes_them():
    first, second = drawn(15)
    expected = stats.permutation_test(
        [first - second], np.mean, permutation_type="samples", alternative="greater", n_resamples=np.inf
    )
    assert advantage(first, second).p == pytest.approx(expected.pvalue)
    assert (advantage(first, first).effect, advantage(first, first).p < 1) == (0, True)


def test_runs_on_the_same_data_are_paired_by_subject_and_choose_by_validation(tmp_path):
    trials, swept = people(), dataclasses.replace(STUDY, methods=["csp-lda"], segments=["0-2", "0-1"])
    first = run_in(tmp_path / "<b>", dataclasses.replace(STUDY, methods=["bandpower-lda"]), trials)
    second = run_in(
        tmp_path / "csp", swept, trials, lambda job: (99, 0.6) if job.cell.segment == (0, 1) else scores(job)
    )
    assert command("report", first, second, "--out", tmp_path / "both") == 0
    (test,) = pd.read_csv(tmp_path / "both/tables/tests.csv").to_dict("records")
    assert test["p"] == pytest.approx(stats.wilcoxon(*HITS.values()).pvalue, abs=1e-3) and test["lead, points"] == 4.4
    page = (tmp_path / "both/report.html").read_text()
    assert "2 runs on 1 data set" in page and "<b>" not in page
    for wrong in (
        [second],
        [second, "--out", first],
        [first, "--out", tmp_path / "new"],
        [tmp_path, "--out", tmp_path / "new"],
    ):
        assert command("report", first, *wrong) == 2


def test_runs_on_different_data_give_methods_by_data_sets_and_combined_tests(tmp_path):
    runs = [run_in(tmp_path / f"of {count}", STUDY, people(count, seed=count)) for count in (9, 6)]
    assert command("report", *runs, "--out", tmp_path / "both") == 0
    means = pd.read_csv(tmp_path / "both/tables/methods-by-data-sets.csv").set_index("method")
    assert [x.split()[0] for x in means.loc["csp-lda"]] == ["none", "64.8", "63.8"]
    expected = combined([advantage(*(np.array(x[:count]) / 100 for x in HITS.values())) for count in (9, 6)])
    test = pd.read_csv(tmp_path / "both/tables/combined-tests.csv").iloc[0]
    assert (test.method, test.subjects, test.p) == ("bandpower-lda", 15, pytest.approx(expected.p, abs=1e-3))


def test_the_smallest_calibration_that_is_not_significantly_worse_is_named():
    base, noise = np.linspace(0.6, 0.8, 9), 0.01 * np.resize([1, -1], 9)
    gains = {5: 0.01, 10: 0.05 + noise, 20: 0.06, 40: 0.05}
    curve = Curve(
        {Cell("x", (0, 4)): base}
        | {Cell("x", (0, 4), adapt="align", calibration=k): base + x for k, x in gains.items()}
    )
    assert curve.smallest_enough("align").calibration == 10 and curve.smallest_enough("finetune") is None
    assert [p for _, p in curve.against_baseline().values()] == pytest.approx([4 * 2 / 2**9] * 4)
    assert Curve({cell: x[:5] for cell, x in curve.scores.items()}).smallest_enough("align") is None
