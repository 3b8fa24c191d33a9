"""Trials whose segments share samples of their recording, as in a fast series of flashes."""

import numpy as np

from mijax.trials.trials import Trials, centred

MOST_PAIRS, FEWEST_SAMPLES = 25, 8


def overlapping(trials: Trials, rows: np.ndarray, others: np.ndarray, seconds: float) -> np.ndarray:
    """A mask of the `rows` whose segment of this length overlaps that of one of `others`, itself aside.

    All are trials of one subject.
    """
    found, reach = np.zeros(len(rows), bool), seconds - 0.25 / trials.sfreq  # segments that only touch share nothing
    for session in np.unique(trials.sessions[others]):
        own = (trials.sessions[rows] == session) & np.isfinite(trials.onsets[rows])
        onsets, times = trials.onsets[rows[own]], np.sort(trials.onsets[others[trials.sessions[others] == session]])
        near = times.searchsorted(onsets + reach, "left") - times.searchsorted(onsets - reach, "right")
        found[own] = near > np.isin(rows[own], others)
    return found


def borne_out(onsets: np.ndarray, signals: np.ndarray, sfreq: float) -> bool:
    """Whether cut trials that would overlap by these onsets do. Epochs made from an array have made-up ones."""
    order = np.argsort(onsets)
    shifts = np.round(np.diff(onsets[order]) * sfreq).astype(int)
    likeness = []
    for pair in np.flatnonzero(shifts <= signals.shape[2] - FEWEST_SAMPLES)[:MOST_PAIRS]:
        first = centred(signals[order[pair], :, shifts[pair] :])
        second = centred(signals[order[pair + 1], :, : first.shape[1]])
        likeness.append(np.linalg.norm(first - second) <= 0.7 * np.linalg.norm(first))
    return not likeness or bool(np.mean(likeness) >= 0.5)
