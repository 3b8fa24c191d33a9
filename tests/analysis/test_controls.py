import dataclasses
import html

import numpy as np
import pytest
from scipy import signal, stats
from studies import LDA, command, table

import mijax
from mijax.analysis.controls import decoders, running
from mijax.analysis.controls.findings import subject_scores
from mijax.analysis.controls.running import run_controls
from mijax.analysis.controls.stored import NAMES, read_controls
from mijax.analysis.statistics import ALPHA, holm
from mijax.api.sources import plan_study
from mijax.models.lda import shrunk_covariance
from mijax.planning.plan import make_plan
from mijax.planning.study_file import open_study
from mijax.reading.formats.npz import export
from mijax.reading.options import ReadOptions
from mijax.storage.directory import RunDirectory


def simulated(*confounds, subjects=4, seed=0):
    return mijax.simulate(subjects, 1, 40, sfreq=160, confounds=confounds, seed=seed)


def alarms(controls):
    corrected = holm([outcome.p for outcome in controls.outcomes])
    return {outcome.control for outcome, p in zip(controls.outcomes, corrected, strict=True) if p <= ALPHA}


@pytest.mark.parametrize("name", NAMES)
def test_each_control_finds_its_own_confound_and_no_other(name):
    controls = run_controls(make_plan(LDA, simulated(name)))
    assert alarms(controls) == {name} and not controls.unsupported
    assert subject_scores(controls, controls.outcomes[NAMES.index(name)]).mean() > 0.7


@pytest.mark.parametrize("protocol", ["loso", "within-kfold"])
def test_clean_data_raises_no_more_alarms_than_stated(protocol, monkeypatch):
    monkeypatch.setattr(running, "PERMUTATIONS", 199)
    study = dataclasses.replace(LDA, protocol=protocol, folds=3, segments=["0-1"])
    found = [run_controls(make_plan(study, simulated(subjects=3, seed=seed))) for seed in range(40)]
    assert sum(bool(alarms(controls)) for controls in found) <= stats.binom.ppf(0.99, len(found), ALPHA)
    p = np.array([outcome.p for controls in found for outcome in controls.outcomes])
    assert (p <= ALPHA).sum() <= stats.binom.ppf(0.99, len(p), ALPHA) and 0.42 < p.mean() < 0.6


def test_a_test_subjects_labels_reach_only_the_order_control():
    trials = simulated("eyes", "order")
    own = trials.subjects == "sim01"
    labels = np.where(own, np.roll(trials.labels, 2), trials.labels)
    before, after = (run_controls(make_plan(LDA, x)) for x in (trials, dataclasses.replace(trials, labels=labels)))
    same = [
        (np.equal(a.predicted, b.predicted)[own]).all() for a, b in zip(before.outcomes, after.outcomes, strict=True)
    ]
    assert same == [name != "order" for name in NAMES]


def test_what_the_data_cannot_support_is_named_with_the_reason(trials):
    low_passed = signal.sosfiltfilt(signal.butter(8, 30, fs=trials.sfreq, output="sos"), trials.signals)
    reasons = run_controls(make_plan(LDA, dataclasses.replace(trials, signals=low_passed))).unsupported
    words = {"eyes": "no EOG", "visual": "no occipital", "muscle": "low-passed", "before-cue": "before the cue"}
    assert reasons.keys() == words.keys() and all(words[name] in reasons[name] for name in words)
    assert "At 100 Hz" in run_controls(make_plan(LDA, mijax.simulate(2, 1, 20, sfreq=100))).unsupported["muscle"]


def test_they_are_added_to_a_finished_run_and_read_the_channels_that_it_leaves_out(tmp_path, capsys):
    export(simulated("eyes"), tmp_path / "trials.npz")
    out = tmp_path / "run"
    flags = ["study", "--methods", "bandpower-lda", "--channels", "C3", "C4", "--data", tmp_path / "trials.npz"]
    flags += ["--out", out, "--segments", "0-2", "3-4"]
    assert command(*flags) == 0
    before = (out / "results.csv").read_bytes(), (out / "predictions.csv").read_bytes()
    assert command(*flags, "--controls") == 0
    printed, page = capsys.readouterr(), html.unescape((out / "report.html").read_text())
    assert before == ((out / "results.csv").read_bytes(), (out / "predictions.csv").read_bytes())
    assert "8 jobs, 8 already finished" in printed.err and "near the eyes alone" in printed.out
    opening = page.split("<h2>")[0]
    assert opening.count("above chance, p =") == 1 and "near the eyes alone" in opening
    rows = table(out, "controls")
    assert list(rows)[:6] == ["control", "segment", "subject", "n_test", "accuracy", "balanced_accuracy"]
    assert len(rows) == 5 * 2 * 4 and set(rows.n_test) == {40} and (out / "figures" / "controls.svg").exists()
    eyes = rows[rows.control == "eyes"].groupby("segment").accuracy.mean()
    assert eyes["0-2"] > 0.75 > 0.62 > eyes["3-4"]

    stored = read_controls(out, RunDirectory(out).manifest())
    decoder = table(out).query("segment == '0-2'")
    (visual,) = (outcome for outcome in stored.outcomes if (outcome.control, outcome.segment) == ("visual", "0-2"))
    wrong = decoder[np.not_equal(visual.predicted, stored.labels)]
    wrong = wrong[wrong.groupby("subject").label.transform("nunique") == 2]
    expected = (wrong.label == wrong.predicted).groupby([wrong.subject, wrong.label]).mean().mean()
    shown = table(out / "tables", "controls").set_index("control")[["trials wrong", "decoder on those"]]
    assert list(shown.loc["visual"]) == [len(wrong), round(100 * expected, 1)]
    assert shown.loc["eyes"].isna().all()  # wrong too rarely to judge the decoder by

    assert command(*flags[:-1]) == 0  # another study: the controls were not run on its jobs
    assert not (out / "controls.csv").exists() and "<h2>Controls" not in (out / "report.html").read_text()


def test_the_eyes_give_physionets_classes_away(real_data):
    controls = run_controls(plan_study(LDA, real_data / "eegmmidb-imagery", ReadOptions()))
    assert "eyes" in alarms(controls) and not controls.unsupported
    assert subject_scores(controls, controls.outcomes[0]).mean() > 0.75


def test_the_order_gives_the_exoskeleton_sets_classes_away(real_data):
    preset = open_study("ssvep")
    controls = run_controls(plan_study(preset.study, real_data / "ssvep-exoskeleton", preset.reading))
    assert "order" in alarms(controls) and controls.unsupported.keys() == {"eyes", "visual"}


@pytest.mark.parametrize("trained", [20, 100])
def test_a_fold_fitted_by_subtraction_is_the_fold_fitted_alone(trained):
    rng = np.random.default_rng(trained)
    x, labellings = rng.normal(50, rng.uniform(1, 9, 7), (120, 7)), rng.integers(0, 3, (5, 120))
    training, test = np.split(rng.permutation(120), [trained])
    fitted, tested = ((x[rows] - x[training].mean(0)) / x[training].std(0) for rows in (training, test))
    for labels, found in zip(labellings, decoders.linear(x, labellings, 3)(training, test), strict=True):
        means = np.stack([fitted[labels[training] == code].mean(0) for code in range(3)])
        kernels = means @ np.linalg.inv(shrunk_covariance(fitted))
        assert found.tolist() == (tested @ kernels.T - (kernels * means).sum(1) / 2).argmax(1).tolist()
