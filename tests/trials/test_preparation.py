"""EOG regression, rejection, alignment and mirroring."""

import dataclasses

import numpy as np
import pytest
from scipy import linalg, signal
from studies import LDA, checkpoint_of, command, table, train

import mijax
from mijax.engine.batches import Batches
from mijax.engine.lane_job import LaneJob, Mirror
from mijax.planning.plan import make_plan
from mijax.reading.formats.npz import export
from mijax.trials.mirroring import mirrored_channels, mirrored_classes
from mijax.trials.preparing.alignment import Alignment, band_covariances
from mijax.trials.preparing.preparation import Preparation
from mijax.trials.preparing.running import RunningPreparation
from mijax.trials.preparing.steps import EogRegression

ALIGNED = Preparation((0, 4), 250, (Alignment(250),))
EVERYTHING = dataclasses.replace(LDA, eog=["regress"], reject=[150], align=True, mirror=["both"])


def with_blinks(trials):
    """The EOG also picks up some EEG and has noise of its own."""
    rng = np.random.default_rng(0)
    onsets = rng.random((len(trials), 2, 1000)) < 0.004
    blinks = 250 * signal.fftconvolve(onsets, np.hanning(75)[None, None], "same")
    eog = blinks + 0.05 * trials.signals[:, :2] + rng.normal(0, 3, blinks.shape)
    spread = np.array([[0.3, 0.1], [0.25, 0.0], [0.2, -0.15]])
    return dataclasses.replace(trials, signals=trials.signals + spread @ blinks, eog=eog)


@pytest.fixture(scope="module")
def noisy(trials):
    noisy = with_blinks(trials)
    noisy.signals[[3, 4, 70], 1, 100] += 500
    return noisy


@pytest.fixture(scope="module")
def prepared_run(noisy, tmp_path_factory):
    return train(EVERYTHING, noisy, tmp_path_factory.mktemp("prepared"))


def test_eog_regression_removes_nine_tenths_of_planted_artefact_power(trials):
    dirty, clean = with_blinks(trials), trials.cut((0, 4))
    before = ((dirty.cut((0, 4)) - clean) ** 2).mean()
    regression = Preparation((0, 4), 250, (EogRegression(3),))
    after = ((regression.segments(dirty) - clean) ** 2).mean()
    assert before > 2 * (clean**2).mean() and after < 0.1 * before
    np.testing.assert_array_equal(regression.segments(dataclasses.replace(trials, eog=0 * dirty.eog)), clean)


def test_other_eog_makes_other_jobs_only_where_it_is_used(noisy):
    study = dataclasses.replace(LDA, eog=["keep", "regress"])
    plans = (make_plan(study, data).jobs for data in (noisy, dataclasses.replace(noisy, eog=noisy.eog[:, :1])))
    assert {(a.cell.eog, a.key == b.key) for a, b in zip(*plans, strict=True)} == {("keep", True), ("regress", False)}


def test_alignment_whitens_the_band_whatever_the_mixing_and_the_drift(trials):
    rng = np.random.default_rng(0)
    mixed = rng.standard_normal((3, 3)) @ trials.cut((0, 4)) + rng.normal(0, 50, (180, 3, 1)) * np.linspace(-1, 1, 1000)
    band = signal.sosfiltfilt(signal.butter(8, (8, 30), "bandpass", fs=250, output="sos"), mixed)
    expected = linalg.inv(linalg.sqrtm(np.einsum("tcs,tds->cd", band, band) / band[:, 0].size)) @ mixed
    assert np.linalg.norm(ALIGNED.apply(mixed) - expected) < 0.08 * np.linalg.norm(expected)
    referenced = mixed - mixed.mean(1, keepdims=True)
    powers = np.linalg.eigvalsh(band_covariances(ALIGNED.apply(referenced), 250).mean(0))
    np.testing.assert_allclose(powers, [0, 1, 1], atol=1e-3)


def test_a_running_chain_gives_what_a_fit_to_the_trials_so_far_gives(noisy):
    chain = Preparation((0, 2), 250, (EogRegression(3), Alignment(250)), 150)
    inputs = chain.inputs(noisy, slice(30))
    running = RunningPreparation(chain)
    found = np.concatenate([running.apply(inputs[:7]), running.apply(inputs[7:])])
    assert not chain.within_limit(inputs).all() and found.shape == (30, 3, 500)
    for count in (1, 5, 30):
        np.testing.assert_allclose(
            found[count - 1], chain.fitted_to(inputs[:count]).apply(inputs)[count - 1], atol=1e-4
        )


def test_mirror_pairs():
    channels = ["Fp1", "C4", "Cz", "FT10", "Fp2", "FCC3h", "C3", "FT9", "FCC4h"]
    assert [channels[n] for n in mirrored_channels(channels)] == [
        "Fp2",
        "C3",
        "Cz",
        "FT9",
        "Fp1",
        "FCC4h",
        "C4",
        "FT10",
        "FCC3h",
    ]
    assert mirrored_classes(("left", "right", "feet", "tongue")).tolist() == [1, 0, 2, 3]
    for names, cause in ((["C3", "Cz"], "opposite C3"), (["EEG 1", "EEG 2"], "10-20"), (["Cz", "Pz"], "midline")):
        with pytest.raises(mijax.InputError, match=cause):
            mirrored_channels(names)
    for names, cause in ((("right", "feet"), "right into left"), (("a", "b"), "class a")):
        with pytest.raises(mijax.InputError, match=cause):
            mirrored_classes(names)


def test_half_of_each_batch_is_mirrored_however_the_epoch_is_cut():
    none, batches = np.zeros(0, int), Batches([np.arange(12), np.arange(12, 24)], 2, entropy=0)
    lane_job = LaneJob("", "", None, batches, none, none, none, mirror=Mirror(30, np.array([1, 0]), False))
    rows = lane_job.rows_from(0)
    assert ((rows >= 30).sum(1) == 2).all() and (rows % 30 == batches.epoch(0)).all()
    assert (lane_job.rows_from(3) == rows[3:]).all()


def test_mirroring_teaches_the_side_that_the_data_never_shows(tmp_path):
    """In training only right-hand trials differ from rest; left-hand ones, mirrored, must still be recognised."""
    trials = mijax.simulate(2, 1, 60)
    rest = mijax.simulate(2, 1, 60, depth=0).signals
    few_left = (
        (trials.labels == "right")
        | (trials.subjects == "sim01")
        | (np.arange(120) == np.flatnonzero(trials.labels == "left")[-1])
    )
    signals = np.concatenate([trials.signals[few_left], rest])
    labels, subjects = (
        np.append(trials.labels[few_left], ["rest"] * 120),
        np.append(trials.subjects[few_left], trials.subjects),
    )
    study = dataclasses.replace(LDA, mirror=["off", "train"])
    results = table(
        train(study, mijax.Trials(signals, labels, subjects, trials.channels, 250), tmp_path, "sim01"), "results"
    )
    left = table(tmp_path).query("label == 'left'")
    recall = (left.predicted == "left").groupby(left.checkpoint).mean()[results.checkpoint].tolist()
    assert recall[0] + 0.15 < recall[1] > 0.7


def test_rejected_test_trials_are_counted_and_reported(prepared_run):
    results = table(prepared_run, "results")
    assert (results.n_rejected.tolist(), results.n_test.tolist()) == ([2, 1, 0], [58, 59, 60])
    assert set(results.access) == {"unlabelled"} and results.accuracy.min() > 0.8
    assert command("report", prepared_run) == 0
    assert "2 of 60,1 of 60,0 of 60" in (prepared_run / "tables" / "rejections.csv").read_text()
    assert "Test trials were rejected" in (prepared_run / "report.html").read_text()


def test_no_preparation_reads_the_test_subjects_labels_and_only_alignment_its_other_trials(
    noisy, prepared_run, tmp_path
):
    labels, signals = noisy.labels.copy(), noisy.signals.copy()
    labels[:60], signals[0, 0] = labels[:60][::-1], 2 * signals[0, 0]
    changed = dataclasses.replace(noisy, labels=labels, signals=signals)
    before, after = table(prepared_run)[:58], table(train(EVERYTHING, changed, tmp_path, "sim01"))
    assert (before.p_left != after.p_left).groupby(before.session).any().tolist() == [True, False]
    study = dataclasses.replace(EVERYTHING, align=False)
    before, after = (table(train(study, data, tmp_path, "sim01")).p_left for data in (noisy, changed))
    assert before[1:].tolist() == after[1:].tolist()


def test_predict_prepares_as_the_study_did(noisy, trials, prepared_run, tmp_path, capsys):
    path, own = checkpoint_of(prepared_run, "bandpower-lda"), noisy.select(["sim01"])
    checkpoint = mijax.load_checkpoint(path)
    probabilities = checkpoint.predict(own)
    np.testing.assert_allclose(np.delete(probabilities[:, 0], [3, 4]), table(prepared_run).p_left[:58], atol=1e-4)
    np.testing.assert_allclose(
        checkpoint.predict(dataclasses.replace(own, signals=own.signals[:, ::-1])), probabilities[:, ::-1], atol=1e-4
    )
    for data, cause in ((trials, "needs EOG"), (own.signals, "needs `Trials`")):
        with pytest.raises(mijax.InputError, match=cause):
            checkpoint.predict(data)
    export(own.take(np.arange(5, 14)), tmp_path / "few.npz")
    assert command("predict", path, tmp_path / "few.npz", "--out", tmp_path / "out.csv") == 2
    assert "at least 10 trials" in capsys.readouterr().err


def test_an_aligned_model_takes_calibration_trials_and_slides_causally(trials, tmp_path):
    train(dataclasses.replace(LDA, align=True), trials, tmp_path, "sim01")
    checkpoint, session = mijax.load_checkpoint(checkpoint_of(tmp_path, "bandpower-lda")), trials.signals[:30]
    np.testing.assert_allclose(
        checkpoint.predict(7 * session[2], calibration=7 * session)[0], table(tmp_path).p_left[2], atol=1e-3
    )
    stream = np.concatenate(session[:, :, :500], 1)
    times, probabilities = checkpoint.predict_sliding(stream, step=2)
    assert np.isnan(probabilities[times < 20]).all()
    np.testing.assert_allclose(probabilities[14], checkpoint.predict(session[:15])[14], atol=1e-3)
