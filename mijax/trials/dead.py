"""Flat and railed signal: a channel that holds one value for a while."""

import numpy as np

DEAD_SECONDS = 0.25


def _length(samples: int, sfreq: float) -> int:
    return int(np.clip(round(DEAD_SECONDS * sfreq), min(8, samples), samples))


def constant_stretches(signal: np.ndarray, sfreq: float) -> np.ndarray:
    """A mask over the samples of one channel."""
    lengths = np.diff(np.flatnonzero(np.concatenate([[True], signal[1:] != signal[:-1], [True]])))
    return np.repeat(lengths >= _length(len(signal), sfreq), lengths)


def dead_channels(signals: np.ndarray, sfreq: float) -> np.ndarray:
    """(trial, channel, sample) → a mask (trial, channel)."""
    # Such a stretch holds several samples of a coarse grid, so few channels need a close look.
    coarse = signals[..., :: max(_length(signals.shape[2], sfreq) // 4, 1)]
    equal = coarse[..., 1:] == coarse[..., :-1]
    dead = (equal[..., 2:] & equal[..., 1:-1] & equal[..., :-2]).any(2)
    for place in zip(*np.nonzero(dead), strict=True):
        dead[place] = constant_stretches(signals[place], sfreq).any()
    return dead


def usually_dead(dead: np.ndarray) -> np.ndarray:
    """A mask of the channels that are dead in at least half of the trials."""
    return dead.sum(0) >= len(dead) / 2


def spoilt(dead: np.ndarray) -> np.ndarray:
    """The trials in which a channel is dead that lives in most of these. A reference channel spoils none."""
    return np.logical_or(dead[:, ~usually_dead(dead)].any(1), dead.all(1) & ~dead.all())
