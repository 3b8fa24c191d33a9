"""One session of simulated responses to a stimulus: signals (trial, channel, sample), labels and onsets."""

import numpy as np

from mijax.trials.paradigms import NONTARGET, TARGET
from mijax.trials.simulation.noise import background, bump

Session = tuple[np.ndarray, np.ndarray, np.ndarray]
ODDBALL_CHANNELS, ODDBALL_GAINS = ("Fz", "Cz", "Pz", "Oz"), (0.3, 0.7, 1.0, 0.0)
FLASH_SECONDS, ODDBALL_SECONDS, TARGET_EVERY, P300_SECONDS = 0.25, 1.0, 8, 0.35
FLICKER_CHANNELS, FLICKERS, FLICKER_SECONDS = ("O1", "Oz", "O2"), {"rest": 0, "13Hz": 13, "17Hz": 17, "21Hz": 21}, 5.0


def oddball(rng: np.random.Generator, trials: int, sfreq: float, strength: float) -> Session:
    """Trials are cut from one recording, so that neighbours share samples."""
    length, starts = round(ODDBALL_SECONDS * sfreq), np.arange(trials) * round(FLASH_SECONDS * sfreq)
    targets = rng.permutation(np.arange(trials) % TARGET_EVERY == 0)
    recording = background(rng, (len(ODDBALL_CHANNELS), starts[-1] + length), sfreq)
    response = 6 * strength * np.outer(ODDBALL_GAINS, bump(np.arange(length) / sfreq, P300_SECONDS, 0.06))
    for start in starts[targets]:
        recording[:, start : start + length] += response
    signals = np.stack([recording[:, start : start + length] for start in starts])
    return signals, np.where(targets, TARGET, NONTARGET), starts / sfreq


def flicker(rng: np.random.Generator, trials: int, sfreq: float, strength: float) -> Session:
    labels = rng.permutation(np.resize(list(FLICKERS), trials))
    hz, times = np.array([FLICKERS[label] for label in labels])[:, None], np.arange(round(FLICKER_SECONDS * sfreq))
    phases = 2 * np.pi * (hz * times / sfreq + rng.uniform(size=hz.shape))
    response = strength * (hz > 0) * (np.sin(phases) + 0.4 * np.sin(2 * phases))
    signals = background(rng, (trials, len(FLICKER_CHANNELS), len(times)), sfreq) + response[:, None]
    return signals, labels, np.full(trials, np.nan)
