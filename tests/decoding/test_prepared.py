"""A study with --prepare on files, and everything that must repeat its preparation."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from caps import CAP, MOTOR, as_epochs, capped, with_glances, write_recordings
from studies import LDA, command, table, train, train_plan

import mijax
from mijax.api.sources import plan_study
from mijax.reading.options import ReadOptions
from mijax.trials.preparing import ica

PREPARED = ["none", "interpolate+average", "laplacian+notch", "ica"]
STUDY = dataclasses.replace(LDA, prepare=PREPARED)


@pytest.fixture(scope="module")
def recordings(tmp_path_factory):
    trials = with_glances(capped())[0]
    trials.signals[:30, CAP.index("P3")] *= 5
    return write_recordings(trials, tmp_path_factory.mktemp("cap"), bad=["P3"])


@pytest.fixture(scope="module")
def run(recordings, tmp_path_factory):
    return train_plan(plan_study(STUDY, recordings, ReadOptions()), tmp_path_factory.mktemp("prepared"))


@pytest.fixture(scope="module")
def first(recordings):
    return mijax.load(recordings, channels="all", subjects="sim01")


def of_the_first(run, prepare):
    """The checkpoint that left the first subject out, and its probabilities of `left` in the study."""
    name = table(run, "results").set_index(["prepare", "subject"]).checkpoint[prepare, "sim01"]
    return run / name, table(run).query("checkpoint == @name").p_left.to_numpy()


def test_each_preparation_has_its_rows_and_only_ica_has_access_to_the_test_subject(run):
    results = table(run, "results")
    assert results.columns.tolist()[results.columns.get_loc("train_trials") :][1:3] == ["prepare", "label_smoothing"]
    assert dict(zip(results.prepare, results.access, strict=True)) == dict.fromkeys(PREPARED, "none") | {
        "ica": "unlabelled"
    }
    assert results.accuracy.min() > 0.7 and len({tuple(of_the_first(run, x)[1]) for x in PREPARED}) == 4
    assert command("report", run) == 0
    page = (run / "report.html").read_text()
    assert "Spatial steps saw all 19 recorded channels" in page and "on C3, Cz and C4 at 250 Hz" in page
    assert "another protocol or access to the test subject: 1 setting" in page


def test_a_cell_without_preparation_keeps_its_job_and_others_follow_all_that_they_read(recordings, first):
    def keys(study, data):
        return {job.cell.prepare: job.key for job in plan_study(study, data, ReadOptions()).jobs}

    assert keys(STUDY, recordings)["none"] == keys(LDA, recordings)["none"]
    trials = mijax.load(recordings, channels="all")
    study, other = dataclasses.replace(STUDY, channel_sets=["C3,Cz,C4"]), trials.signals.copy()
    other[:, 0] *= 2
    changes = {"signals": (other, set(PREPARED[1:])), "bad_channels": ("", {PREPARED[1]})}
    for name, (value, renewed) in changes.items():
        before, after = keys(study, trials), keys(study, dataclasses.replace(trials, **{name: value}))
        assert {x for x in PREPARED if before[x] != after[x]} == renewed


def test_every_preparation_is_scored_on_the_same_trials(recordings):
    jobs = plan_study(dataclasses.replace(STUDY, reject=[110]), recordings, ReadOptions()).jobs
    tested = {(job.fold.name, tuple(job.fold.test)) for job in jobs}
    assert len(tested) == 3 and 20 < sum(len(rows) for _, rows in tested) < 90


@pytest.mark.filterwarnings("ignore:Channel P3 is marked as bad")
@pytest.mark.parametrize("prepare", PREPARED[1:])
def test_predict_repeats_it_on_files_trials_arrays_and_epochs(prepare, run, recordings, first, tmp_path):
    path, expected = of_the_first(run, prepare)
    checkpoint = mijax.load_checkpoint(path)
    assert checkpoint.channels == tuple(CAP)
    assert command("predict", path, recordings / "sim01", "--out", tmp_path / "p.csv") == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "p.csv").p_left, expected, atol=2e-3)
    for signals in (first, as_epochs(first.pick(CAP[::-1]), ["P3"])):
        np.testing.assert_allclose(checkpoint.predict(signals)[:, 0], expected, atol=2e-3)
    with pytest.raises(mijax.InputError, match="has no channel Fp1, Fp2"):
        checkpoint.predict(first.signals[:, 8:11], channels=MOTOR)


def test_a_stream_repeats_it_and_goes_on_through_a_channel_that_it_can_interpolate(run, recordings, first, tmp_path):
    path, expected = of_the_first(run, "interpolate+average")
    checkpoint, signals = mijax.load_checkpoint(path), np.hstack(first.signals)
    np.testing.assert_allclose(checkpoint.stream(step=4, bad=["P3"]).push(signals)[1][:, 0], expected, atol=1e-3)
    assert command("predict", path, recordings / "sim01", "--sliding", "--step", 4, "--out", tmp_path / "p.csv") == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "p.csv").p_left, expected, atol=1e-3)
    signals[CAP.index("P3")] = 0
    np.testing.assert_allclose(checkpoint.predict_sliding(signals, step=4)[1][:, 0], expected, atol=1e-3)
    with pytest.warns(UserWarning, match="P3 is flat"):
        assert np.isnan(
            mijax.load_checkpoint(of_the_first(run, "laplacian+notch")[0]).predict_sliding(signals, step=4)[1]
        ).all()


def test_ica_waits_for_ten_segments_in_a_stream_unless_it_was_adapted(run, first, tmp_path):
    path, expected = of_the_first(run, "ica")
    checkpoint, signals = mijax.load_checkpoint(path), np.hstack(first.signals[:, :, :500])
    times, found = checkpoint.predict_sliding(signals, step=0.5)
    assert np.array_equal(np.isnan(found[:, 0]), times < 20) and checkpoint.trials_to_align == 10
    calibrated = checkpoint.predict(first.signals[12], calibration=first.signals[:10])
    np.testing.assert_allclose(found[times == 26][0], calibrated, atol=1e-3)
    checkpoint.adapt(first, unlabelled=True, out=tmp_path / "decoder")
    adapted = mijax.load_checkpoint(tmp_path / "decoder")
    np.testing.assert_allclose(adapted.stream(step=2).push(signals)[1][:, 0], expected, atol=2e-3)


def test_the_classifier_repeats_it(first):
    options = {"method": "bandpower-lda", "segment": (0, 2)}
    epochs = as_epochs(first, ["P3"])
    by_mne = epochs.copy().interpolate_bads(verbose="error").set_eeg_reference(verbose="error")
    expected = mijax.Classifier(**options, channels=MOTOR).fit(by_mne, first.labels).predict_proba(by_mne)
    model = mijax.Classifier(**options, channels=MOTOR, prepare="interpolate+average").fit(epochs, first.labels)
    np.testing.assert_allclose(model.predict_proba(epochs), expected, atol=1e-3)
    array = by_mne.get_data(units="uV") + np.random.default_rng(0).normal(0, 50, (30, 1, 1000))
    model = mijax.Classifier(**options, sfreq=250, channels=CAP, channel_set=MOTOR, prepare="average")
    np.testing.assert_allclose(model.fit(array, first.labels).predict_proba(array), expected, atol=1e-3)


def test_ica_is_fitted_once_for_all_cells_and_later_commands(tmp_path, monkeypatch):
    fits, cleaning = [], ica.Ica._cleaning
    monkeypatch.setattr(ica.Ica, "_cleaning", lambda *arguments: fits.append(1) or cleaning(*arguments))
    trials = with_glances(capped(2, 12, seed=5))[0]
    study = dataclasses.replace(LDA, prepare=["ica"], channel_sets=["C3,Cz,C4", "F3,Fz,F4"])
    train(study, trials, tmp_path)
    ica._remembered.cache_clear()
    train(dataclasses.replace(study, seeds=[1]), trials, tmp_path)
    assert len(fits) == 2 and len(table(tmp_path, "results")) == 4


def test_ica_takes_away_a_class_that_only_the_eyes_show_and_a_nested_choice_keeps_it_apart(tmp_path):
    trials = with_glances(capped(depth=0), 400)[0]
    study = mijax.Study(
        methods=["waveform-lda"],
        segments=["0-4"],
        prepare=["none", "average", "ica"],
        channel_sets=["C3,Cz,C4"],
        selection="nested",
    )
    results = table(train(study, trials, tmp_path), "results").groupby("access").accuracy.mean()
    assert results["none"] > 0.9 and results["unlabelled"] < 0.7
    assert [len(x["settings"]) for x in json.loads((tmp_path / "run.json").read_text())["contests"]] == [2, 1]
    assert mijax.load_run(tmp_path).score == pytest.approx(results["none"])


def test_calibration_and_other_data_are_prepared_too(tmp_path):
    trials, other = with_glances(capped(2, 12, seed=5))[0], with_glances(capped(1, 24, seed=6))[0]
    study = dataclasses.replace(
        LDA, prepare=["ica"], channel_sets=["C3,Cz,C4"], adapt=["align", "online"], calibration=[10]
    )
    results = table(train(study, trials, tmp_path, test_trials=other), "results")
    assert results.n_test.tolist() == [14, 14] and results.accuracy.min() > 0.7
    decoder = mijax.load_checkpoint(tmp_path / results.checkpoint[1]).adapt(other.take(np.arange(10)), unlabelled=True)
    assert decoder.trials_to_align == 0
    np.testing.assert_allclose(decoder.predict(other)[10:, 0], table(tmp_path).p_left[:14], atol=2e-3)


def test_an_array_can_bring_the_eog_by_name(trials, tmp_path):
    eog = np.random.default_rng(0).normal(0, 20, (180, 1, 1000))
    dirty = dataclasses.replace(trials, signals=trials.signals + 0.5 * eog, eog=eog)
    results = table(train(dataclasses.replace(LDA, eog=["regress"]), dirty, tmp_path, "sim01"), "results")
    checkpoint, both = mijax.load_checkpoint(tmp_path / results.checkpoint[0]), np.concatenate([eog, dirty.signals], 1)
    found = checkpoint.predict_sliding(np.hstack(both[:60]), step=4, channels=["vEOG", *MOTOR])[1]
    np.testing.assert_allclose(found[:, 0], table(tmp_path).p_left, atol=1e-3)
