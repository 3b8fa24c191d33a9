"""The signal's figures, with MNE as the oracle for their values."""

import dataclasses
import shutil

import layouts
import mne
import numpy as np
import pytest
from studies import command

import mijax
from mijax.analysis.signal.figures import pages
from mijax.analysis.signal.stored import read_signal, write_signal
from mijax.analysis.signal.summary import summarize_signal, with_time_before_the_cue
from mijax.reading.formats.npz import export
from mijax.reading.options import ReadOptions


def by_class(trials, subject="sim01"):
    own = trials.select([subject])
    return [own.cut(own.span, own.labels == name).astype(float) for name in own.classes]


def test_the_change_of_power_is_mnes_against_the_time_before_the_cue():
    trials = mijax.simulate(2, 1, 60, confounds=[])
    summary, motor = summarize_signal(trials), trials.pick(["C3", "Cz", "C4"])
    hz, places = summary.frequencies, np.round((summary.times + 1) * 250).astype(int)
    powers = np.array(
        [mne.time_frequency.tfr_array_morlet(x, 250, hz, hz / 2, output="avg_power") for x in by_class(motor)]
    )
    baseline = powers[..., places[summary.times < -0.24]].mean((0, 3), keepdims=True)
    np.testing.assert_allclose(summary.people["sim01"].values, 100 * (powers[..., places] / baseline - 1), atol=0.05)
    left, right = summary.group.values[..., hz == 10, :][..., np.abs(summary.times - 1.5) < 0.3].mean((2, 3))
    assert left[2] < -70 and right[0] < -70 and max(np.abs([*left[:2], *right[1:]])) < 30
    assert "before the cue (-0.76 to -0.26 s)" in summary.baseline and not summary.group.faults


def test_spectra_and_waveforms_are_mnes():
    flickers, flashes = mijax.simulate(1, 1, 40, paradigm="ssvep"), mijax.simulate(1, 1, 120, paradigm="p300")
    summary = summarize_signal(flickers)
    for found, x in zip(summary.group.values, by_class(flickers.pick(summary.shown)), strict=True):
        densities = mne.time_frequency.psd_array_welch(x, 250, n_fft=500, n_overlap=250, window="hann", verbose=False)[
            0
        ]
        np.testing.assert_allclose(found[:, 1:], 10 * np.log10(densities.mean(0))[:, 1:], atol=0.01)
    summary = summarize_signal(flashes := dataclasses.replace(flashes, tmin=-0.1))
    for found, x in zip(summary.group.values, by_class(flashes.pick(summary.shown)), strict=True):
        info = mne.create_info(summary.shown, 250, "eeg")
        epochs = mne.EpochsArray(x, info, tmin=-0.1, baseline=(None, -0.003), verbose=False)
        np.testing.assert_allclose(found, epochs.average().data, atol=1e-4)


def test_dead_and_noisy_channels_are_named_and_a_spike_changes_little(trials, tmp_path, capsys):
    signals, clean = trials.signals.copy(), summarize_signal(trials)
    signals[trials.subjects == "sim02", 0], signals[0, 2, 500] = 7, 5000
    signals[trials.subjects == "sim03", 1] *= 6
    spoilt = dataclasses.replace(trials, signals=signals, subjects=np.char.replace(trials.subjects, "sim03", "$x^$"))
    summary = summarize_signal(spoilt)
    assert summary.group.faults == {"C3": "dead in sim02", "Cz": "noisy in $x^$"} and "whole trial" in summary.baseline
    assert np.abs(summary.people["sim01"].values - clean.people["sim01"].values).max() < 30
    write_signal(tmp_path, "digest", dataclasses.replace(summary, group=summary.people["sim02"]))
    np.testing.assert_allclose(read_signal(tmp_path, "digest").group.values, summary.people["sim02"].values, atol=1e-3)
    assert read_signal(tmp_path, "other data") is None
    export(spoilt, tmp_path / "spoilt.npz")
    assert command("data", tmp_path / "spoilt.npz", "--plot", tmp_path / "signal.svg") == 0
    assert "in sim02, C3 is dead" in capsys.readouterr().err and "C3 dead" in (tmp_path / "signal.svg").read_text()


def test_a_continuous_recording_is_read_again_for_its_baseline(tmp_path):
    layouts.write_graz_gdf(path := tmp_path / "A01T.gdf", layouts.session(), "2a")
    trials = mijax.load(path)
    wider = with_time_before_the_cue(trials, path, ReadOptions())
    assert (trials.span, wider.span) == ((0, 4), (-1, 4))
    path.unlink()
    assert with_time_before_the_cue(trials, path, ReadOptions()) is trials


def test_channel_sets_share_a_report_that_keeps_the_signal_without_the_data(trials_file, tmp_path, capsys):
    data, out = shutil.copy(trials_file, tmp_path / "trials.npz"), tmp_path / "run"
    flags = ["--methods", "bandpower-lda", "--segments", "0-2", "--data", data, "--out", out, "--devices", 1]
    assert command("study", *flags, "--channel-sets", "C3,C4", "Cz") == 0
    assert "the winner is channels C3,C4" in capsys.readouterr().out
    data.unlink()
    shutil.rmtree(out / "figures")
    assert command("report", out) == 0
    assert (out / "figures/signal.pdf").exists() and "The baseline is the whole trial" in (
        out / "report.html"
    ).read_text()


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("sfreq", "samples", "tmin", "classes", "scale"),
    [
        (1000, 8, 0, ["left", "right"], 1),
        (16, 64, -5, list("abcdefgh"), 1),
        (100, 400, -0.3, ["target", "nontarget"], 0),
    ],
)
def test_any_trials_that_a_study_takes_can_be_drawn(sfreq, samples, tmin, classes, scale):
    signals = scale * np.random.default_rng(0).normal(size=(8, 1, samples))
    summary = summarize_signal(mijax.Trials(signals, np.resize(classes, 8), list("aaaabbbb"), ["x"], sfreq, tmin=tmin))
    (page,) = pages(summary, "")
    assert (
        page.axes and summary.group.values.shape[:2] == (len(classes), 1) and bool(summary.group.faults) == (not scale)
    )
