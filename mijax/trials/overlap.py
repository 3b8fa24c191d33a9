"""Trials whose segments share samples of their recording, as in a fast series of flashes."""

import numpy as np

from mijax.trials.trials import Trials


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
