"""The same EEG must not land on both sides of a split, and data gets the same checks however it comes in."""

import dataclasses

import layouts
import numpy as np
import pandas as pd
import pytest
from scipy import signal
from studies import LDA, command, table, train

import mijax
from mijax.planning.plan import make_plan
from mijax.trials.checks import with_all_checks
from mijax.trials.overlap import shared_samples

BAND = signal.butter(4, (8, 30), "bandpass", fs=250, output="sos")
PROCESSING = {
    "band-pass": lambda x: signal.sosfiltfilt(BAND, x),
    "causal filter": lambda x: signal.sosfilt(BAND, x),
    "high-pass and gain": lambda x: 3 * signal.sosfiltfilt(signal.butter(2, 1, "high", fs=250, output="sos"), x),
    "other reference": lambda x: x - 0.4 * x.mean(-2, keepdims=True),
    "resampled": lambda x: signal.resample_poly(signal.resample_poly(x, 2, 5, axis=-1), 5, 2, axis=-1),
}


def beside_copy(trials, signals, rows, **changes):
    own = {"subjects": trials.subjects[rows], "sessions": trials.sessions[rows]} | changes
    columns = {name: np.append(getattr(trials, name), np.broadcast_to(x, len(rows))) for name, x in own.items()}
    labels = np.append(trials.labels, trials.labels[rows])
    return mijax.Trials(
        np.concatenate([trials.signals, signals]), labels, channels=trials.channels, sfreq=250, **columns
    )


@pytest.mark.parametrize("name", PROCESSING)
def test_a_processed_copy_among_arrays_is_found(name, trials):
    rows = np.arange(60, 90) if "causal" in name else np.random.default_rng(0).permutation(np.arange(60, 90))[:20]
    copy = PROCESSING[name](trials.signals[rows])
    with pytest.raises(mijax.InputError, match=r"two subjects \(sim02 and clean\)"):
        with_all_checks(beside_copy(trials, copy, rows, subjects="clean"))
    (warning,) = with_all_checks(beside_copy(trials, copy, rows, sessions="3")).source.warnings
    assert "session 1 of sim02 and in session 3 of sim02" in warning


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_what_people_merely_share_is_no_copy(seed):
    """They get the same cues in the same order, the same artefacts, and mains that is locked to the cues."""
    rng, paradigm = np.random.default_rng(seed), ("motor-imagery", "ssvep", "p300")[seed % 3]
    count = 80 if paradigm == "p300" else int(rng.choice([4, 12, 40]))
    trials = mijax.simulate(8, 2, count, sfreq=rng.choice([100, 250]), paradigm=paradigm, seed=seed, depth=1)
    times, heights = np.arange(trials.signals.shape[2]) / trials.sfreq, np.tile(rng.uniform(200, 900, count), 16)
    shared = heights[:, None] * (np.abs(times - 0.25) < 0.06) + 80 * np.sin(2 * np.pi * 49.9 * times)
    assert not with_all_checks(dataclasses.replace(trials, signals=trials.signals + shared[:, None])).source.warnings


def test_a_filtered_file_is_left_out_beside_its_recording_and_refused_as_a_subject(tmp_path):
    s = layouts.session(count=12)
    for name, signals in (("a_filt_raw.fif", PROCESSING["band-pass"](s.signals)), ("b_raw.fif", s.signals)):
        (tmp_path / "p1").mkdir(exist_ok=True)
        layouts.raw(s, signals=signals).save(tmp_path / "p1" / name)
    trials = mijax.load(tmp_path)
    np.testing.assert_allclose(trials.signals, s.trials, atol=1e-3)
    assert "a_filt_raw.fif seems to be a filtered" in trials.source.warnings[0]
    (tmp_path / "clean").mkdir()
    (tmp_path / "p1" / "a_filt_raw.fif").rename(tmp_path / "clean" / "a_raw.fif")
    with pytest.raises(mijax.InputError, match="two subjects"):
        mijax.load(tmp_path)


@pytest.mark.parametrize("naming", ["neuromag", "bids"])
@pytest.mark.parametrize("cut", [False, True])
def test_the_parts_of_a_split_fif_file_are_one_recording(naming, cut, tmp_path):
    s, folder = layouts.session(count=60), tmp_path / "p1"
    folder.mkdir()
    content, name = (layouts.epochs(s), "run_epo.fif") if cut else (layouts.raw(s), "run_eeg.fif")
    content.save(folder / name, split_size="1.4MB", split_naming=naming)
    trials = mijax.load(tmp_path)
    assert len(list(folder.iterdir())) > 1 and not trials.source.warnings
    assert trials.labels.tolist() == s.labels.tolist() and set(trials.sessions) == {"1"}


def crops(seed, scaled=False):
    """Five windows of each of 20 trials of noise, 0.1 s apart and shuffled, and the trial that each is from."""
    rng = np.random.default_rng(seed)
    whole, origins = 10 * rng.standard_normal((20, 6, 140)), rng.permutation(100)
    signals = np.stack([whole[n // 5, :, n % 5 * 10 :][:, :100] for n in origins])
    signals = signals * rng.uniform(0.5, 2, (100, 1, 1)) + rng.normal(0, 50, (100, 6, 1)) if scaled else signals
    labels = np.array(["left", "right"])[origins // 5 % 2]
    return mijax.Trials(signals, labels, "p", ["C3", "Cz", "C4", "Fz", "Pz", "P3"], 100), origins // 5


@pytest.mark.parametrize("protocol", ["within-kfold", "within-holdout"])
@pytest.mark.parametrize("scaled", [False, True])
def test_crops_of_one_trial_stay_on_one_side(protocol, scaled):
    trials, origins = crops(0, scaled)
    plan = make_plan(mijax.Study(methods=["bandpower-lda"], segments=["0-1"], protocol=protocol), trials)
    assert "share their samples" in plan.trials.source.warnings[0]
    for job in plan.jobs:
        assert len(job.fold.pooled) > 50 and not set(origins[job.fold.pooled]) & set(origins[job.fold.test])


def test_trials_that_share_no_samples_are_not_taken_to(trials, real_data):
    assert not shared_samples(trials.signals) and not shared_samples(np.zeros((50, 3, 100)))
    assert not shared_samples(mijax.load(real_data / "bciiv2b-epochs" / "B0101T.mat").signals)


@pytest.mark.parametrize("gap", [np.nan, None, pd.NA])
def test_a_missing_label_is_no_class(gap, trials):
    labels = pd.Series([gap if n % 3 == 0 else x for n, x in enumerate(trials.labels)], dtype=object)
    for given in (labels, labels.tolist()):
        gapped = dataclasses.replace(trials, labels=given)
        assert gapped.classes == ("left", "right")
    with pytest.raises(mijax.InputError, match="60 of the trials have no label"):
        make_plan(LDA, gapped)
    with pytest.raises(mijax.InputError, match="NaN or None for a subject"):
        dataclasses.replace(trials, subjects=labels)


def test_arrays_get_the_warnings_of_files(trials, tmp_path, capsys):
    signals = trials.signals.copy()
    signals[120:] *= 1e-6
    signals[:30, 1] = 0
    mijax.run(LDA, dataclasses.replace(trials, signals=signals), out=tmp_path, devices=1)
    for text in (capsys.readouterr().err, (tmp_path / "report.html").read_text()):
        assert "Implausible amplitude" in text and "Channel Cz is flat: sim01 session 1" in text


def test_odd_subjects_are_named_and_one_of_a_single_class_moves_no_mean(tmp_path, capsys):
    trials = mijax.simulate(6, 2, 30)
    dropped = {"sim03": trials.sessions == "2", "sim04": trials.labels == "left", "sim05": trials.numbers > 5}
    gone = [(trials.subjects == name) & (trials.sessions == "2") & mask for name, mask in dropped.items()]
    study = dataclasses.replace(LDA, sessions=["1"], test_sessions=["2"])
    results = table(train(study, trials.take(~np.any(gone, 0)), tmp_path), "results")
    assert command("report", tmp_path) == 0
    said, paragraph = capsys.readouterr().out, (tmp_path / "report.html").read_text().partition("We analysed")[2]
    for text in (said, paragraph):
        assert all(
            x in text for x in ("scored sessions: sim03.", "one class: sim04 (15 trials)", "means: sim05 (6 trials)")
        )
    assert f"reaches {100 * results.accuracy[results.subject != 'sim04'].mean():.1f}% accuracy" in said
