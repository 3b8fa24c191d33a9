"""A made-up person who imagines on cue and rests between, and an amplifier that streams them."""

import uuid

import mne
import numpy as np

import mijax

SFREQ, NAMES = 250, ["C3", "Cz", "C4"]


def cued_recording(trials=6, seed=0):
    """µV shaped (channel, sample), cues in seconds and their classes. Each trial of 4 s follows 4 s of rest."""
    tasks = mijax.simulate(1, 1, trials, interval=(0, 4), seed=seed)
    rests = mijax.simulate(1, 1, trials, depth=0, seed=seed).signals[::-1]
    return np.hstack(np.concatenate([rests, tasks.signals], 2)), 4 + 8 * np.arange(trials), tasks.labels


def write_recording(path, signals, cues=(), labels=()):
    raw = mne.io.RawArray(1e-6 * signals.astype(float), mne.create_info(NAMES, SFREQ, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations(cues, 4, labels)).save(path, fmt="double", verbose="error")
    return path


def outlet(name, names=NAMES, unit="microvolts", sfreq=SFREQ):
    from mne_lsl.lsl import StreamInfo, StreamOutlet

    info = StreamInfo(name, "EEG", len(names), sfreq, "float32", uuid.uuid4().hex)
    if all(names):
        info.set_channel_names(names)
        info.set_channel_units(unit)
    return StreamOutlet(info)


def push(stream, signals, start, stop, origin):
    """The recording's first sample has the time `origin`."""
    stream.push_chunk(np.ascontiguousarray(signals[:, start:stop].T, "f4"), origin + np.arange(start, stop) / SFREQ)


def listen(name):
    from mne_lsl.lsl import StreamInlet, resolve_streams

    (info,) = resolve_streams(100, name=name)
    inlet = StreamInlet(info)
    inlet.open_stream(60)
    return inlet
