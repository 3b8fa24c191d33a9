"""Nested choices, searches and permutations, from the plan to the report."""

import dataclasses
import json
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from planted import SECONDS, coin_flips, lda_study, planted
from scipy import stats
from studies import ThreadWorker, command, table, train, train_in_workers

import mijax
from mijax.planning.choosing.permutations import permuted_order
from mijax.reading.formats.npz import export
from mijax.training import fit

SEARCH = lda_study(search=6, final_model=True)


def trap(own_labels):
    """The first two seconds tell the class of the other subjects, and the first a little better.

    For s1 they show two unrelated sequences. Its labels are one of them, so only those could speak for either second.
    """
    first, unrelated = coin_flips(4), coin_flips(1, seed=1)[0]
    second = first ^ (np.arange(first.shape[1]) < 3)
    second[0] = unrelated
    return planted([first, second], np.vstack([(first, second)[own_labels][0], first[1:]]))


def run(study, trials, out, **options):
    return mijax.load_run(train(study, trials, out, **options))


@pytest.fixture
def computed(monkeypatch):
    """It grows with each table of features that is computed."""
    calls, feature_table = [], fit.feature_table
    monkeypatch.setattr(fit, "feature_table", lambda *arguments: calls.append(1) or feature_table(*arguments))
    return calls


@pytest.fixture(scope="module")
def searched(tmp_path_factory):
    out = train(SEARCH, trap(1), tmp_path_factory.mktemp("searched"))
    assert command("report", out) == 0
    return out


@pytest.mark.parametrize("study", [lda_study(selection="nested"), SEARCH], ids=["nested", "search"])
def test_a_subjects_labels_change_neither_its_setting_nor_its_predictions(study, tmp_path):
    runs = [run(study, trap(own), tmp_path / str(own)) for own in (0, 1)]
    choices = [own.choices.set_index("subject") for own in runs]
    assert [own.segment["s1"] for own in choices] == ["0-1", "0-1"]
    assert choices[0].accuracy["s1"] > 0.95 and choices[1].accuracy["s1"] < 0.7
    # The trap works: those who may be judged on s1 fall for it.
    assert set(choices[0].segment) == {"0-1"} and set(choices[1].segment.drop("s1")) == {"1-2"}
    first, second = (table(own.path).query("subject == 's1'") for own in runs)
    assert first.p_left.tolist() == second.p_left.tolist() and (first.label != second.label).any()


def test_only_the_chosen_settings_have_rows_and_checkpoints_and_the_report_leads_with_them(searched):
    results, choices, inner = (table(searched, name) for name in ("results", "choices", "inner_scores"))
    assert list(choices)[:4] == ["subject", "seed", "method", "segment"] and set(choices) <= set(results)
    pd.testing.assert_frame_equal(
        choices.sort_values("subject"), results[list(choices)].sort_values("subject", ignore_index=True)
    )
    assert len(list((searched / "checkpoints").iterdir())) == 4 + 4 and len(results) == 4
    assert inner.groupby("round").segment.nunique().tolist()[0] == 6 and set(inner.subject) == set(results.subject)
    page = (searched / "report.html").read_text()
    assert f"nested choice among 6 settings, bandpower-lda reaches {100 * choices.accuracy.mean():.1f}%" in page
    assert "1-2 s was chosen in 3 of 4 folds" in page and "nested cross-validation" in page
    assert (searched / "tables/times-chosen.csv").read_text().split()[-1] == "s,1,25.0"
    assert (searched / "figures/what-mattered.svg").exists() and "Unfinished" not in page
    # All subjects have a say in the final model, and the run stands for the best.
    assert mijax.load_checkpoint(searched).segment == (1, 2)


def test_a_search_resumes_from_a_torn_file_of_scores(searched, tmp_path, capsys):
    out, seen = shutil.copytree(searched, tmp_path / "run"), {}
    (scores,) = (out / "scores").iterdir()
    lines = scores.read_bytes().splitlines(keepends=True)
    scores.write_bytes(b"".join(lines[:15]) + lines[15][:40])
    assert command("status", out, "--json") == 0 and json.loads(capsys.readouterr().out)["left"] == len(lines) - 15
    train(SEARCH, trap(1), out, watch=lambda status: seen.setdefault(status.title, status))
    assert list(seen) == [f"Round {n} of 4" for n in (2, 3, 4)]
    assert sum(status.finished for status in seen.values()) == len(lines) - 15
    assert (out / "predictions.csv").read_bytes() == (searched / "predictions.csv").read_bytes()


def test_an_interrupted_search_has_a_status_and_a_report(tmp_path, capsys):
    def interrupt(status):
        if status.title.startswith("Round 2"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(SEARCH, trap(1), tmp_path, watch=interrupt)
    assert command("report", tmp_path) == 0 and "Unfinished study: 12 of" in capsys.readouterr().out
    with pytest.raises(mijax.InputError, match="not chosen yet"):
        mijax.load_checkpoint(tmp_path)


@pytest.mark.parametrize("at_once", [1, 3])
def test_shards_of_a_search_end_as_one_process_does_whether_or_not_they_meet(at_once, searched, tmp_path):
    with mock.patch("mijax.running.pool.Child", lambda *_: ThreadWorker()), ThreadPoolExecutor(at_once) as parts:
        list(parts.map(lambda n: train_in_workers(SEARCH, trap(1), tmp_path, shard=f"{n}/3"), (1, 2, 3)))
    assert (tmp_path / "predictions.csv").read_bytes() == (searched / "predictions.csv").read_bytes()
    assert at_once > 1 or len(list((tmp_path / "scores").iterdir())) == 1


def test_a_worker_computes_features_once_for_all_rounds(tmp_path, computed):
    train(SEARCH, trap(1), tmp_path)
    assert len(computed) == 6


def test_a_dry_run_shows_the_rounds_and_writes_nothing(tmp_path, capsys):
    export(trap(0), tmp_path / "trials.npz")
    flags = ["--data", tmp_path / "trials.npz", "--methods", "bandpower-lda", "--segments", *SECONDS, "--dry-run"]
    flags += ["--out", tmp_path / "run"]
    assert command("study", *flags, "--selection", "nested", "--permutations", 2, "--json") == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["rounds"], found["jobs"], found["missing"]) == ([3 * 36, 3 * 4], 120, 120)
    assert command("study", *flags, "--search", 6, "--slurm", "tasks=2") == 0
    assert "jobs: 12 + " in capsys.readouterr().out and not (tmp_path / "run").exists()


def test_the_chosen_setting_is_calibrated_and_scored_on_other_data(tmp_path):
    study = lda_study(segments=["0-1", "2-3"], selection="nested", adapt=["none", "align"], calibration=[10])
    other = planted([labels := coin_flips(2, seed=5)], labels, seed=5)
    found = run(study, trap(0), tmp_path, test_trials=other)
    assert found.results[["segment", "adapt"]].value_counts().to_dict() == {("0-1", "none"): 2, ("0-1", "align"): 2}
    assert found.score > 0.95 and "calibration" in found.figures


@pytest.mark.parametrize("settings", [{"search": 6}, {"protocol": "within-holdout", "seeds": [0, 1]}], ids=str)
def test_a_permutation_scores_as_the_whole_study_would_on_those_labels(settings, tmp_path):
    trials, study = trap(0), lda_study(segments=SECONDS if "search" in settings else SECONDS[:2], **settings)
    found = run(dataclasses.replace(study, permutations=2), trials, tmp_path / "all")
    relabelled = dataclasses.replace(trials, labels=trials.labels[permuted_order(trials, 2)])
    expected = run(study, relabelled, tmp_path / "one")
    assert found.permutations.accuracy[[0, 2]].tolist() == pytest.approx([found.score, expected.score])
    assert found.p == 1 / 3 and found.score == pytest.approx(found.choices.accuracy.mean())
    assert len(list((found.path / "checkpoints").iterdir())) == len(found.results) == len(expected.results)


def test_without_a_signal_the_best_cell_is_optimistic_and_the_score_to_quote_is_not(tmp_path, computed):
    out = train(lda_study(permutations=30), planted([], coin_flips(3)), tmp_path)
    assert len(computed) == 6 and command("report", out) == 0
    null = table(out, "permutations")
    assert null.permutation.tolist() == list(range(31))
    assert null.best_cell_accuracy.mean() > 0.54 and null.accuracy.mean() == pytest.approx(0.5, abs=0.025)
    p = (null.accuracy >= null.accuracy[0] - 1e-9).mean()
    assert f"p = {p:.3f}" in (out / "report.html").read_text() and (out / "figures/permutations.svg").exists()
    seen = []
    assert command("report", train(lda_study(), planted([], coin_flips(3)), out, watch=seen.append)) == 0
    assert not (out / "permutations.csv").exists() and not seen[-1].missing


@pytest.mark.slow
def test_without_a_signal_p_is_below_5_percent_no_more_often_than_chance_allows(tmp_path):
    study = lda_study(segments=SECONDS[:3], permutations=20)
    p = [run(study, planted([], coin_flips(2, seed), seed), tmp_path / str(seed)).p for seed in range(40)]
    assert sum(x < 0.05 for x in p) <= stats.binom(40, 0.05).ppf(0.99)
    assert stats.kstest(p, "uniform", alternative="greater").pvalue > 0.01 and min(p) < 0.2


@pytest.mark.parametrize("selection", ["validation", "nested"])
def test_learning_curves_and_seeds_reach_the_report_and_a_notebook(selection, tmp_path):
    amounts = {"train_subjects": [1, "all"], "train_trials": [4, "all"], "seeds": [0, 1]}
    noisy = planted([(labels := coin_flips(3)) ^ (np.arange(40) % 5 == 0)], labels)
    found = run(
        lda_study(segments=["0-1", "3-4"][: 1 + (selection == "nested")], selection=selection, **amounts),
        noisy,
        tmp_path,
    )
    means = found.learning_curves.astype({"train_subjects": str, "train_trials": str})
    means = means.groupby(["train_subjects", "train_trials"]).accuracy.mean()
    assert len(found.learning_curves) == 24 and means["all", "all"] == pytest.approx(found.score)
    assert means["1", "4"] < means["all", "all"]
    assert list(found.results.loc[:, "channel_set":"train_trials"])[1:] == ["train_subjects", "train_trials"]
    deviation = 100 * found.choices.groupby("seed").accuracy.mean().std()
    assert f"2 seeds deviate by {deviation:.1f} points" in found.answer and "Not ranked" not in found.answer
    assert len(found.figures["training-data"].axes) == 2 and "seeds" in found.figures and found.permutations.empty


def test_a_notebook_shows_a_finished_run_with_names_as_text(tmp_path, monkeypatch):
    shown = []
    notebook = SimpleNamespace(
        get_ipython=lambda: SimpleNamespace(kernel=1), display=SimpleNamespace(display=shown.append)
    )
    monkeypatch.setattr("mijax.api.studies.sys", SimpleNamespace(modules={**sys.modules, "IPython": notebook}))
    monkeypatch.setattr("mijax.running.pool.Child", lambda *_: ThreadWorker())
    results = mijax.run(lda_study(segments=["0-1"]), trap(0), out=tmp_path / "<b>", devices=1)
    page = shown[0]._repr_html_()
    assert type(results) is pd.DataFrame and "reaches 100.0% accuracy" in page and "<b>" not in page
    assert page.count("data:image/png") == len(shown[0].figures) > 1
