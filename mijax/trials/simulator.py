"""Simulated studies with a known answer."""

from collections.abc import Sequence

import numpy as np

from mijax.errors import InputError, unknown
from mijax.machine import require_memory
from mijax.ranges import Range, format_range
from mijax.trials.names import DEFAULT_CHANNELS
from mijax.trials.paradigms import MOTOR_IMAGERY, P300, PARADIGMS
from mijax.trials.simulation import evoked
from mijax.trials.simulation.imagery import CONFOUNDS, EARLY_START, MORE_CHANNELS, SECONDS, imagery, surroundings
from mijax.trials.trials import Source, Trials

PLANTED: Range = (1.0, 2.0)
BLOCK_TRIALS = 5  # Where the order is a confound, so many trials of one class come in a row.


def simulate(
    subjects: int = 4,
    sessions: int = 2,
    trials: int = 40,
    *,
    sfreq: float = 250.0,
    interval: Range = PLANTED,
    depth: float = 0.8,
    seed: int = 0,
    confounds: Sequence[str] | None = None,
    paradigm: str = MOTOR_IMAGERY.name,
) -> Trials:
    """Left- and right-hand trials, 0–4 s after the cue, on C3, Cz and C4; `trials` per session.

    Every channel has a 1/f background and mu and beta rhythms, whose peaks and gain differ between subjects.
    During `interval`, and only then, the rhythms opposite the imagined hand lose `depth` of their amplitude.

    `confounds` plants any of eyes, visual, muscle, before-cue and order. Even empty, it adds the channels and the
    second before the cue that controls read. With `paradigm` p300 or ssvep, `depth` is the response's strength.
    """
    if paradigm not in PARADIGMS:
        raise unknown("paradigm", paradigm, PARADIGMS)
    confounds = [confounds] if isinstance(confounds, str) else confounds
    for name in set(confounds or ()) - set(CONFOUNDS):
        raise unknown("confound", name, CONFOUNDS)
    samples = (subjects + 8) * sessions * trials * (SECONDS + 1) * sfreq  # One subject's making takes eight copies.
    require_memory(
        8 * samples * (3 if confounds is None else 9), f"Simulating at {sfreq:g} Hz", "Give a lower --sfreq."
    )
    channels: Sequence[str]
    rngs = [np.random.default_rng([seed, subject]) for subject in range(subjects)]
    if paradigm == MOTOR_IMAGERY.name:
        tmin, channels = (
            (0.0, DEFAULT_CHANNELS) if confounds is None else (EARLY_START, DEFAULT_CHANNELS + MORE_CHANNELS)
        )
        times = tmin + np.arange(round((SECONDS - tmin) * sfreq)) / sfreq
        parts = [_subject(rng, sessions, trials, times, sfreq, interval, depth, confounds) for rng in rngs]
        differ = f"{format_range(interval)} s after the cue, on C3 and C4"
        note = (
            f"The classes differ {differ}, and in: {', '.join(confounds)}."
            if confounds
            else f"The classes differ only {differ}."
        )
    elif confounds is not None:
        raise InputError("The simulator plants confounds in motor imagery only.")
    elif paradigm == P300.name:
        tmin = 0.0
        channels = evoked.ODDBALL_CHANNELS
        note = f"Targets evoke a wave at {evoked.P300_SECONDS:g} s, largest on Pz."
        parts = [evoked.oddball(rng, trials, sfreq, depth) for rng in rngs for _ in range(sessions)]
    else:
        tmin, channels, note = 0.0, evoked.FLICKER_CHANNELS, "Each flicker evokes its frequency and the double."
        parts = [evoked.flicker(rng, trials, sfreq, depth) for rng in rngs for _ in range(sessions)]
    signals, labels, onsets = zip(*parts, strict=True)
    return Trials(
        np.concatenate(signals, dtype=np.float32),
        np.concatenate(labels),
        np.repeat([f"sim{number + 1:02d}" for number in range(subjects)], sessions * trials),
        channels,
        sfreq,
        np.tile(np.repeat(np.arange(sessions) + 1, trials), subjects),
        tmin,
        source=Source("the simulator", "simulated", assumptions=(f"Simulated data, not EEG. {note}",)),
        onsets=np.concatenate(onsets),
    )


def _subject(
    rng: np.random.Generator,
    sessions: int,
    trials: int,
    times: np.ndarray,
    sfreq: float,
    interval: Range,
    depth: float,
    confounds: Sequence[str] | None,
) -> evoked.Session:
    right = np.concatenate([rng.permutation(np.arange(trials) % 2) for _ in range(sessions)])
    if "order" in (confounds or ()):
        right = np.concatenate([(np.arange(trials) // BLOCK_TRIALS + rng.integers(2)) % 2 for _ in range(sessions)])
    signals = imagery(rng, right, times, sfreq, interval, depth)
    if confounds is not None:
        signals = np.concatenate([signals, surroundings(rng, right, times, sfreq, confounds)], 1)
    return signals.astype(np.float32), np.where(right, "right", "left"), np.full(len(right), np.nan)
