"""Checks that hold whatever the source."""

import hashlib

import numpy as np

from mijax.errors import InputError
from mijax.trials.trials import Trials

PLAUSIBLE_DEVIATION = (0.05, 1000.0)  # µV
LARGEST_VALUE = 1e15  # squares of anything larger overflow float32


def _where(trials: Trials, row: int) -> str:
    return f"subject {trials.subjects[row]}, session {trials.sessions[row]}, trial {trials.numbers[row]}"


def require_finite(trials: Trials) -> None:
    extremes = np.maximum(trials.signals.max(2), -trials.signals.min(2))
    rows, channels = np.nonzero(~(extremes < LARGEST_VALUE))
    if len(rows):
        raise InputError(
            f"{trials.source.name}: NaN or infinite samples in {len(set(rows))} of the trials, first in "
            f"{_where(trials, rows[0])}, channel {trials.channels[channels[0]]}. Remove or repair those trials."
        )


def require_distinct(trials: Trials) -> int:
    """A trial under two subjects would put test data into training. Returns the count of repeats within subjects."""
    first: dict[bytes, int] = {}
    repeats = 0
    for row, signal in enumerate(trials.signals):
        other = first.setdefault(hashlib.blake2b(signal[:, ::4].astype(np.float32).tobytes()).digest(), row)
        if other == row or not np.ptp(signal, axis=1).any():
            continue
        repeats += 1
        if trials.subjects[other] != trials.subjects[row]:
            raise InputError(
                f"{trials.source.name}: the same trial appears as {_where(trials, other)} and as "
                f"{_where(trials, row)}. That would leak test data into training. Remove the copy."
            )
    return repeats


def require_sound(trials: Trials) -> None:
    require_finite(trials)
    require_distinct(trials)


def amplitude_warnings(trials: Trials) -> list[str]:
    found: dict[str, list[str]] = {}
    for (subject, session), rows in trials.session_rows().items():
        deviations = np.median(trials.signals[rows].std(2), 0)
        flat = np.median(np.ptp(trials.signals[rows], axis=2), 0) == 0
        where = f"{subject} session {session}"
        for channel in np.array(trials.channels)[flat]:
            found.setdefault(f"Channel {channel} is flat", []).append(where)
        typical = np.median(deviations[~flat]) if not flat.all() else None
        if typical is not None and not PLAUSIBLE_DEVIATION[0] <= typical <= PLAUSIBLE_DEVIATION[1]:
            problem = "Implausible amplitude for EEG (check --units and the electrodes)"
            found.setdefault(problem, []).append(f"{where} (deviation {typical:.3g} µV)")
    return [
        f"{problem}: {', '.join(places[:4])}{f' and {len(places) - 4} more' if len(places) > 4 else ''}."
        for problem, places in found.items()
    ]
