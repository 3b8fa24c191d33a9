"""Calibration and other data sets: what is done with a model once it is trained."""

import dataclasses
import json
import os
import shutil

import numpy as np
import pytest
from scipy.linalg import fractional_matrix_power
from studies import LDA, command, table, train, train_in_workers

import mijax
from mijax.planning.jobs import with_parents
from mijax.planning.plan import make_plan
from mijax.planning.units import divide
from mijax.reading.formats.npz import export
from mijax.running import worker
from mijax.trials.preparing.alignment import band_covariances
from mijax.trials.trials import resample

CURVE = dataclasses.replace(LDA, adapt=["none", "align", "online", "finetune"], calibration=[10, 16])


def predictions(out):
    """Indexed by adaptation, calibration, subject, session and trial."""
    settings = table(out, "results")[["checkpoint", "adapt", "calibration"]].drop_duplicates().fillna(0)
    return table(out).merge(settings).set_index(["adapt", "calibration", "subject", "session", "trial"]).sort_index()


@pytest.fixture(scope="module")
def curve(trials, tmp_path_factory):
    return train_in_workers(CURVE, trials, tmp_path_factory.mktemp("curve"), devices=2)


def test_all_settings_are_scored_on_the_same_trials_and_state_their_access(curve):
    results, found = table(curve, "results"), predictions(curve).reset_index()
    assert len(results) == 6 * 3 and set(results.n_test) == {2 * (30 - 16)} and set(found.trial) == set(range(16, 30))
    expected = {"none": "none", "align": "unlabelled", "online": "unlabelled", "finetune": "labelled"}
    assert set(zip(results.adapt, results.access, strict=True)) == set(expected.items())
    assert (
        list(results.loc[:, "adapt":"channel_set"]) == ["adapt", "calibration", "channel_set"]
        and results.accuracy.mean() > 0.7
    )


def test_each_adaptation_gives_what_its_definition_gives(curve, trials, tmp_path):
    found, results = predictions(curve), table(curve, "results").query("subject == 'sim01'").set_index("adapt")
    plain = table(train(LDA, trials, tmp_path, "sim01")).query("trial >= 16")
    assert list(found.loc["none", 0, "sim01"].p_left) == pytest.approx(list(plain.p_left), abs=1e-5)
    model, session = mijax.load_checkpoint(curve / results.checkpoint["online"]), trials.select(["sim01"], ["2"])
    segments, covariances = session.cut((0, 2)), band_covariances(session.cut((0, 2)), 250)

    def by_hand(trial, reference):
        whitened = fractional_matrix_power(covariances[:reference].mean(0), -0.5) @ segments[trial]
        return pytest.approx(float(model._fitted.probabilities(whitened[None].astype("f4"))[0, 0]), abs=1e-4)

    for trial in (16, 29):
        assert found.p_left["align", 10, "sim01", "2", trial] == by_hand(trial, 10)
        assert found.p_left["online", 0, "sim01", "2", trial] == by_hand(trial, trial + 1)
    tuned = model.adapt(session.take(np.arange(16))).predict(session)[16:, 0]
    assert list(found.loc["finetune", 16, "sim01", "2"].p_left) == pytest.approx(list(tuned), abs=1e-4)
    assert np.abs(tuned - found.loc["align", 16, "sim01", "2"].p_left).max() > 0.003


def test_later_trials_and_other_labels_change_no_prediction(curve, trials, tmp_path):
    """The trials are also stored in another order than they were recorded in."""
    own, signals, labels = trials.subjects == "sim01", trials.signals.copy(), trials.labels.copy()
    signals[own & (trials.numbers > 22)] *= np.float32([[9], [1], [0.2]])
    flipped = own & (trials.numbers >= 10)
    labels[flipped] = np.where(labels[flipped] == "left", "right", "left")
    order = np.arange(len(trials))
    order[own] = order[own][::-1]
    changed = dataclasses.replace(trials, signals=signals, labels=labels).take(order)
    after = predictions(train(CURVE, changed, tmp_path, "sim01")).p_left
    moved = (after - predictions(curve).p_left[after.index]).abs().rename("by").reset_index()
    learnt = (moved.adapt == "finetune") & (moved.calibration == 16)
    assert moved.by[(moved.trial <= 22) & ~learnt].max() < 1e-5
    assert moved.by[(moved.trial <= 22) & learnt].max() > 0.01 and moved.by[moved.trial > 22].max() > 0.01


def test_a_finished_studys_models_are_reused_and_a_lost_scoring_is_made_again(trials, tmp_path, monkeypatch):
    aligned, study = dataclasses.replace(LDA, align=True), dataclasses.replace(CURVE, align=True)
    whole = table(train(aligned, trials, tmp_path)).query("trial >= 16")
    monkeypatch.setattr(worker, "fit", lambda *_: pytest.fail("A model was trained again."))
    before = predictions(train(study, trials, tmp_path))
    assert list(before.loc["none"].p_left) == pytest.approx(list(whole.p_left), abs=1e-5)
    assert set(table(tmp_path, "results").query("adapt == 'none'").access) == {"unlabelled"}
    shutil.rmtree(tmp_path / before.checkpoint.iloc[-1])
    monkeypatch.setattr(os, "link", lambda *_: (_ for _ in ()).throw(OSError("This file system has no links.")))
    assert predictions(train(study, trials, tmp_path)).equals(before)
    assert mijax.load_checkpoint(shutil.move(tmp_path / before.checkpoint.iloc[-1], tmp_path / "moved")).trained_on


def test_a_family_stays_in_one_part_and_shards_make_the_same_study(curve, trials, tmp_path):
    plan = make_plan(CURVE, trials)
    for parts in (2, 4, 9):
        shares = divide(plan.entries, parts)
        keys = [job.key for share in shares for job in with_parents(share)]
        assert len(keys) == len(set(keys)) == 18 + 2 * 3 and sum(map(bool, shares)) == min(parts, 6)
    for shard in ("2/2", "1/2"):
        train(CURVE, trials, tmp_path, shard=shard)
    assert list(predictions(tmp_path).p_left) == pytest.approx(list(predictions(curve).p_left), abs=1e-5)


def test_a_calibrated_jobs_checkpoint_says_that_it_is_the_model_before(curve):
    with pytest.warns(UserWarning, match="before its calibration"):
        mijax.load_checkpoint(curve / table(curve, "results").query("adapt == 'finetune'").checkpoint.iloc[0])


def test_no_trial_that_shares_samples_with_the_calibration_is_scored(trials):
    crowded = dataclasses.replace(trials, onsets=0.9 * trials.numbers)
    assert trials.numbers[make_plan(CURVE, crowded).scorings[0].fold.test].min() == 16 + 2


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"calibration": [30]}, "Session 1 of sim01 has 30 usable trials, so none is left"),
        ({"calibration": [2]}, "the first 2 trials of session . of sim0. hold no (left|right)"),
        ({"protocol": "within-kfold"}, "about a new person"),
        ({"audit_selection": True}, "--audit-selection"),
    ],
)
def test_a_calibration_that_cannot_be_done_is_refused(settings, cause, trials):
    with pytest.raises(mijax.InputError, match=cause):
        make_plan(dataclasses.replace(CURVE, **settings), trials)


def test_calibration_alone_gets_a_warning(trials_file, capsys):
    assert command("study", "--data", trials_file, "--calibration", 10, "--dry-run") == 0
    assert "--calibration has no effect without --adapt" in capsys.readouterr().err


@pytest.fixture(scope="module")
def other():
    """Other people under the same names, at another rate, with their channels in another order and a third class."""
    made = mijax.simulate(2, 1, 40, sfreq=160, seed=7).pick(["C4", "Cz", "C3"])
    return dataclasses.replace(made, labels=np.where(made.numbers == 39, "feet", made.labels))


def test_another_data_set_is_scored_by_the_final_model_which_is_trained_once(trials, other, tmp_path, monkeypatch):
    train(dataclasses.replace(LDA, final_model=True), trials, tmp_path)
    (final,) = (x for x in map(mijax.load_checkpoint, tmp_path.glob("checkpoints/*")) if len(x.trained_on) == 3)
    monkeypatch.setattr(worker, "fit", lambda *_: pytest.fail("A model was trained again."))
    results = table(train(LDA, trials, tmp_path, test_trials=other), "results")
    assert list(results.n_test) == [39, 39] and set(zip(results.access, results.protocol, strict=True)) == {
        ("none", "cross-dataset")
    }
    expected = final.predict(other.take(other.labels != "feet"))[:, 0]
    assert list(table(tmp_path).p_left) == pytest.approx(list(expected), abs=1e-5) and results.accuracy.mean() > 0.7
    assert len(table(train(LDA, trials, tmp_path, test_trials=other.select(["sim02"])), "results")) == 1


def test_the_command_adapts_to_another_data_set_and_reports_on_it(trials_file, other, tmp_path, capsys):
    export(other, tmp_path / "other.npz")
    flags = ["--methods", "bandpower-lda", "--segments", "0-2", "--adapt", "none", "finetune", "--subjects", "sim01"]
    flags += ["--data", trials_file, "--test-data", tmp_path / "other.npz", "--out", tmp_path / "run", "--devices", 1]
    assert command("study", *flags) == 0
    said, page = capsys.readouterr(), (tmp_path / "run/report.html").read_text()
    assert "resampled from 160 Hz" in said.err and "in another data set" in said.out and "fine-tuned on 20" in said.out
    assert "trained on another data set" in page and set(table(tmp_path / "run", "results").n_test) == {19}
    assert command("study", tmp_path / "run/repeat.toml", "--out", tmp_path / "run", "--dry-run", "--json") == 0
    assert json.loads(capsys.readouterr().out)["missing"] == 0


def renamed(trials):
    return dataclasses.replace(trials, subjects="guest")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda trials, other: other.pick(["C3", "Cz"]), "C4"),
        (lambda trials, other: other.take(other.labels != "left"), "classes differ.*without left"),
        (lambda trials, other: dataclasses.replace(other, tmin=1.0), "lies outside the trials"),
        (lambda trials, other: renamed(trials.take(np.unique(trials.labels, return_index=True)[1])), "same EEG"),
        (
            lambda trials, other: dataclasses.replace(
                own := renamed(trials.select(["sim02"], ["2"])), signals=3 * resample(own.signals, 250, 160), sfreq=160
            ),
            "same EEG is in session 2 of sim02",
        ),
    ],
)
def test_another_data_set_that_does_not_fit_or_is_no_other_is_refused(change, cause, trials, other):
    with pytest.raises(mijax.InputError, match=cause):
        make_plan(LDA, trials, change(trials, other))
