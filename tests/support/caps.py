"""Simulated people under a cap of 19 electrodes, whose sources spread over neighbouring ones."""

import dataclasses

import mne
import numpy as np
from scipy import signal

import mijax

CAP = [
    "Fp1",
    "Fp2",
    "F7",
    "F3",
    "Fz",
    "F4",
    "F8",
    "T7",
    "C3",
    "Cz",
    "C4",
    "T8",
    "P7",
    "P3",
    "Pz",
    "P4",
    "P8",
    "O1",
    "O2",
]
MOTOR = ["C3", "Cz", "C4"]
MONTAGE = next(name for name in ("colin27_1005", "standard_1005") if name in mne.channels.get_builtin_montages())
_POSITIONS = mne.channels.make_standard_montage(MONTAGE).get_positions()["ch_pos"]


def spread(electrode, metres=0.04):
    """The share of a source under that electrode that each channel sees."""
    return np.exp(-np.array([np.sum((_POSITIONS[x] - _POSITIONS[electrode]) ** 2) for x in CAP]) / (2 * metres**2))


def capped(subjects=3, trials=30, seed=0, depth=0.8):
    """The simulator's three channels are the sources under C3, Cz and C4. Every other electrode has one of noise."""
    sources = mijax.simulate(subjects, 1, trials, seed=seed, depth=depth)
    noise = signal.lfilter([1], [1, -0.7], np.random.default_rng(seed).laplace(0, 2, (len(sources), len(CAP), 1000)))
    noise[:, list(map(CAP.index, MOTOR))] = sources.signals
    return dataclasses.replace(sources, signals=np.array(list(map(spread, CAP))).T @ noise, channels=CAP)


def with_glances(trials, size=150):
    """The eyes jump to the cued side and back twice a trial. It also gives their course, (trial, sample)."""
    rng, times = np.random.default_rng(1), np.arange(1000) / 250
    starts = rng.uniform(0, 3.5, (len(trials), 2, 1))
    course = ((times > starts) & (times < starts + 0.25)).sum(1) * np.where(trials.labels == "left", size, -size)[
        :, None
    ]
    pattern = spread("F7", 0.07) - spread("F8", 0.07)
    return dataclasses.replace(trials, signals=trials.signals + pattern[:, None] * course[:, None]), course


def as_epochs(trials, bad=()):
    info = mne.create_info(list(trials.channels), trials.sfreq, "eeg")
    info["bads"] = list(bad)
    return mne.EpochsArray(1e-6 * trials.signals.astype(float), info, verbose="error").set_montage(MONTAGE)


def write_recordings(trials, folder, bad=()):
    """A continuous FIF file for each subject. `bad` marks channels of the first."""
    for number, subject in enumerate(np.unique(trials.subjects)):
        own, info = trials.select([subject]), mne.create_info(list(trials.channels), trials.sfreq, "eeg")
        info["bads"] = [] if number else list(bad)
        raw = mne.io.RawArray(1e-6 * np.hstack(own.signals).astype(float), info, verbose="error")
        raw.set_annotations(mne.Annotations(4 * np.arange(len(own)), 4, own.labels))
        (folder / subject).mkdir(parents=True)
        raw.save(folder / subject / "day1_raw.fif", verbose="error")
    return folder
