"""Simulated motor imagery with a known answer."""

import numpy as np

from mijax.ranges import Range, format_range
from mijax.trials.names import DEFAULT_CHANNELS
from mijax.trials.trials import Source, Trials

PLANTED: Range = (1.0, 2.0)
SECONDS = 4.0
RAMP_SECONDS = 0.1
BACKGROUND, MU, BETA = 5.0, 8.0, 4.0  # RMS in µV, before a subject's gain


def _noise(rng: np.random.Generator, shape: tuple[int, ...], spectrum: np.ndarray) -> np.ndarray:
    """Gaussian noise of unit RMS with this amplitude spectrum, cut from twice the length so as not to be periodic."""
    samples = shape[-1]
    white = np.fft.rfft(rng.standard_normal((*shape[:-1], 2 * samples)))
    return np.fft.irfft(white * spectrum / np.sqrt((spectrum**2).mean()))[..., :samples]


def simulate(
    subjects: int = 4,
    sessions: int = 2,
    trials: int = 40,
    *,
    sfreq: float = 250.0,
    interval: Range = PLANTED,
    depth: float = 0.8,
    seed: int = 0,
) -> Trials:
    """Left- and right-hand trials, 0–4 s after the cue, on C3, Cz and C4; `trials` per session.

    Every channel has a 1/f background and mu and beta rhythms, whose peaks and gain differ between subjects.
    During `interval`, and only then, the rhythms opposite the imagined hand lose `depth` of their amplitude.
    """
    samples, count = round(SECONDS * sfreq), sessions * trials
    times, hz = np.arange(samples) / sfreq, np.fft.rfftfreq(2 * samples, 1 / sfreq)
    inside = np.clip(np.minimum(times - interval[0], interval[1] - times) / RAMP_SECONDS, 0, 1)
    shape = (count, len(DEFAULT_CHANNELS), samples)
    signals, labels = [], []
    for subject in range(subjects):
        rng = np.random.default_rng([seed, subject])
        right = np.concatenate([rng.permutation(np.arange(trials) % 2) for _ in range(sessions)])
        peak, gain = rng.uniform(9.5, 12.0), rng.uniform(0.8, 1.25)
        rhythms = MU * _noise(rng, shape, np.exp(-0.5 * ((hz - peak) / 1.5) ** 2))
        rhythms += BETA * _noise(rng, shape, np.exp(-0.5 * ((hz - 2 * peak) / 3.0) ** 2))
        rhythms[np.arange(count), np.where(right, 0, 2)] *= 1 - depth * inside  # the right hand quiets C3
        background = BACKGROUND * _noise(rng, shape, 1 / np.sqrt(np.maximum(hz, 1.0)))
        signals.append((gain * (rhythms + background)).astype(np.float32))
        labels.append(np.where(right, "right", "left"))
    note = f"Simulated data, not EEG. The classes differ only {format_range(interval)} s after the cue, on C3 and C4."
    return Trials(
        np.concatenate(signals),
        np.concatenate(labels),
        np.repeat([f"sim{number + 1:02d}" for number in range(subjects)], count),
        DEFAULT_CHANNELS,
        sfreq,
        np.tile(np.repeat(np.arange(sessions) + 1, trials), subjects),
        source=Source("the simulator", "simulated", assumptions=(note,)),
    )
