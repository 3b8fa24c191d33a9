"""One subject's simulated motor imagery, and the confounds that can be planted in it."""

from collections.abc import Collection

import numpy as np

from mijax.ranges import Range
from mijax.trials.names import DEFAULT_CHANNELS
from mijax.trials.simulation.noise import background, bump, noise, rhythm

SECONDS, RAMP_SECONDS = 4.0, 0.1
MU, BETA = 8.0, 4.0  # RMS in µV, before a subject's gain
CONFOUNDS = ("eyes", "visual", "muscle", "before-cue", "order")
MORE_CHANNELS, EARLY_START = ("F7", "F8", "O1", "O2", "T7", "T8"), -1.0  # The controls need these.


def imagery(
    rng: np.random.Generator, right: np.ndarray, times: np.ndarray, sfreq: float, interval: Range, depth: float
) -> np.ndarray:
    """(trial, C3 Cz C4, sample)."""
    shape = (len(right), len(DEFAULT_CHANNELS), len(times))
    inside = np.clip(np.minimum(times - interval[0], interval[1] - times) / RAMP_SECONDS, 0, 1)
    peak, gain = rng.uniform(9.5, 12.0), rng.uniform(0.8, 1.25)
    rhythms = MU * rhythm(rng, shape, sfreq, peak, 1.5)
    rhythms += BETA * rhythm(rng, shape, sfreq, 2 * peak, 3.0)
    rhythms[np.arange(len(right)), np.where(right, 0, 2)] *= 1 - depth * inside  # the right hand quiets C3
    return gain * (rhythms + background(rng, shape, sfreq))


def surroundings(
    rng: np.random.Generator, right: np.ndarray, times: np.ndarray, sfreq: float, confounds: Collection[str]
) -> np.ndarray:
    """(trial, `MORE_CHANNELS`, sample). Each confound stays where no other control looks."""
    signals, trial = background(rng, (len(right), len(MORE_CHANNELS), len(times)), sfreq), np.arange(len(right))
    if "eyes" in confounds:  # a glance at the cue's side
        signals[:, :2] += 6 * np.outer(2 * right - 1, [-1, 1])[..., None] * bump(times, 0.9, 0.2)
    if "visual" in confounds:  # a response opposite the cue
        signals[trial, 3 - right] -= 12 * bump(times, 0.25, 0.05)
    if "muscle" in confounds:  # tension on the hand's side
        tension = noise(rng, (len(right), len(times)), sfreq, lambda hz: (hz > min(40, 0.4 * sfreq)) * 1.0)
        signals[trial, 4 + right] += 2 * tension * np.clip(times / RAMP_SECONDS, 0, 1)
    if "before-cue" in confounds:  # readiness for a cue that was foreseen
        signals[trial, 5 - right] -= 10 * bump(times, -0.5, 0.12)
    return signals
