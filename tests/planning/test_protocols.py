"""Who trains and who is tested, under each protocol, and what the report makes of it."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from studies import LDA, command, table, train

import mijax
from mijax.analysis.results import Results
from mijax.analysis.selection import Selection
from mijax.planning.plan import make_plan
from mijax.planning.study_file import open_study
from mijax.storage.directory import RunDirectory


def folds(trials, **settings):
    return [job.fold for job in make_plan(dataclasses.replace(LDA, **settings), trials).jobs]


def report_table(out, name):
    assert command("report", out) == 0
    return pd.read_csv(out / "tables" / f"{name}.csv")


@pytest.mark.parametrize("protocol", ["loso", "within-kfold", "group-kfold"])
def test_every_trial_is_tested_once_and_never_trained_on_in_that_fold(protocol, trials):
    made = folds(trials, protocol=protocol, folds=2 if protocol == "group-kfold" else None)
    assert sorted(np.concatenate([fold.test for fold in made])) == list(range(len(trials)))
    for fold in made:
        training = np.concatenate(list(fold.pools.values()))
        assert not np.intersect1d(training, fold.test).size
        if protocol == "within-kfold":
            assert set(trials.subjects[training]) == {fold.subject} and len(training) == 54
            assert sorted(trials.labels[fold.test]) == ["left"] * 3 + ["right"] * 3
        else:
            assert not set(trials.subjects[training]) & set(trials.subjects[fold.test])


def test_a_holdout_is_a_stratified_quarter_or_the_test_sessions():
    trials = mijax.simulate(1, 2, 40)
    (fold,) = folds(trials, protocol="within-holdout")
    assert sorted(trials.labels[fold.test]) == ["left"] * 10 + ["right"] * 10 and len(fold.pools["sim01"]) == 60
    (fold,) = folds(trials, protocol="within-holdout", sessions=["1"], test_sessions=["2"])
    assert (fold.pools["sim01"].tolist(), fold.test.tolist()) == (list(range(40)), list(range(40, 80)))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"protocol": "group-kfold"}, "3 subjects cannot fill 10 folds"),
        ({"protocol": "within-kfold", "folds": 61}, "60 trials for 61 folds"),
        ({"protocol": "within-holdout", "sessions": ["1"], "reject": [1]}, "--reject leaves sim01 no test trial"),
        ({"eog": ["regress"]}, "needs EOG channels"),
        ({"steps": [{"seeds": [1]}]}, "key of a step"),
    ],
)
def test_what_the_data_cannot_serve(trials, settings, message):
    with pytest.raises(mijax.InputError, match=message):
        folds(trials, **settings)


def test_groups_are_scored_subject_by_subject_with_four_classes(tmp_path):
    first, second = mijax.simulate(4, 1, 20), mijax.simulate(4, 1, 20, seed=1)
    labels = np.append(first.labels, np.where(second.labels == "left", "feet", "tongue"))
    signals = np.concatenate([first.signals, second.signals * [[1], [3], [1]]])
    trials = mijax.Trials(signals, labels, np.tile(first.subjects, 2), first.channels, 250)
    study = dataclasses.replace(LDA, protocol="group-kfold", folds=2, seeds=[0, 1, 2], mirror=["off"])
    results, rows = table(train(study, trials, tmp_path), "results"), table(tmp_path)
    assert len(results) == 12 and results.checkpoint.nunique() == 6 and results.accuracy.min() > 0.6
    hits = (rows.label == rows.predicted).groupby([rows.subject, rows.seed]).mean()
    np.testing.assert_allclose(results.set_index(["subject", "seed"]).accuracy.sort_index(), hits)
    np.testing.assert_allclose(results.kappa, (results.accuracy - 0.25) / 0.75)
    assert report_table(tmp_path, "subject-by-segment").chance[0] == 100 * (stats.binom.isf(0.05, 40, 0.25) + 1) / 40
    means = rows.groupby(["subject", "trial", "label"])[["p_left", "p_right", "p_feet", "p_tongue"]].mean()
    voted = (means.idxmax(axis=1).str[2:] == means.index.get_level_values("label")).groupby("subject").mean()
    row = pd.read_csv(tmp_path / "tables" / "settings.csv").iloc[1]
    assert (
        "vote of 3 seeds" in row.setting
        and row["accuracy ± SD"] == f"{100 * voted.mean():.1f} ± {100 * voted.std():.1f}"
    )


def test_within_a_subject_each_fold_picks_its_own_setting(tmp_path):
    study = dataclasses.replace(LDA, protocol="within-kfold", folds=3, segments=["0-2", "2-4"])
    results = table(train(study, mijax.simulate(2, 1, 45, depth=0.2), tmp_path), "results")
    assert set(results.access) == {"labelled"} and len(results) == 12
    chosen = Selection(Results(RunDirectory(tmp_path))).chosen
    for (_, fold), (cell, accuracy) in chosen.items():
        rivals = results[results.fold == fold].set_index("segment")
        picked = rivals.loc[cell.columns()["segment"]]
        assert (picked.val_accuracy, picked.accuracy) == pytest.approx((rivals.val_accuracy.max(), accuracy))
    assert len(chosen) == 6 and report_table(tmp_path, "subject-by-segment").trials[0] == 45
    page = (tmp_path / "report.html").read_text()
    assert "3 stratified folds" in page and "never saw" not in page


def test_the_ablation_preset_is_the_papers_four_steps(trials):
    plan = make_plan(open_study("ablation").study.overridden_by(mijax.Study(epochs=3)), trials)
    assert [(cell.method, cell.spectrum()[1], cell.batching, cell.epochs) for _, (cell,) in plan.stages] == [
        ("tfoc-image", 255, "shuffled", 3),
        ("tfoc", 255, "shuffled", 3),
        ("tfoc", 128, "shuffled", 3),
        ("tfoc", 128, "balanced", 3),
    ]
    overridden = make_plan(open_study("ablation").study.overridden_by(mijax.Study(overlaps=[0.75])), trials)
    assert {cell.overlap for cell in overridden.cells} == {0.75}


def test_compare_gives_every_method_the_same_folds(trials):
    plan = make_plan(open_study("compare").study, trials)
    assert len(plan.cells) == 7 and len({(job.fold.name, tuple(job.fold.test)) for job in plan.jobs}) == 3


def test_steps_are_tested_against_their_neighbours_and_accesses_are_not_ranked_together(tmp_path):
    steps = [{"segments": ["2-4"]}, {"name": "planted", "segments": ["0-2"]}, {"name": "aligned", "align": True}]
    study = mijax.Study(methods=["bandpower-lda"], steps=steps)
    results = table(train(study, mijax.simulate(6, 1, 20), tmp_path), "results")
    scores, rows = results.accuracy.to_numpy().reshape(3, 6), report_table(tmp_path, "ablation")
    assert rows.step.tolist() == ["step 1", "planted", "aligned"]
    np.testing.assert_allclose(rows["change, points"][1:], 100 * np.diff(scores.mean(1)), atol=0.051)
    assert rows.p[1] == round(2 / 2**6, 3)
    assert pd.read_csv(tmp_path / "tables" / "settings.csv").access.tolist() == ["none", "none", "unlabelled"]
    assert [cell.align for cell in Results(RunDirectory(tmp_path)).comparable] == [False, False]
    assert "another protocol or access" in (tmp_path / "report.html").read_text()
