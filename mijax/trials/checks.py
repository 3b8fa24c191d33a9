"""Checks that hold whatever the source."""

import dataclasses
import hashlib
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from mijax.errors import InputError
from mijax.text import counted
from mijax.trials.dead import dead_channels, spoilt, usually_dead
from mijax.trials.likeness import Group, alike_groups
from mijax.trials.names import channel_name
from mijax.trials.overlap import CROPS_WARNING, shared_samples
from mijax.trials.trials import Trials

PLAUSIBLE_DEVIATION = (0.05, 1000.0)  # µV
LARGEST_VALUE = 1e15  # squares of anything larger overflow float32
LOOKED_AT = 6  # So many trials of a session show whether it holds crops, which mostly follow one another.
MEASURED = 24  # So many trials, spread over a session, give its median amplitude.
OTHER_UNIT = 100.0  # Amplitudes that differ by this factor are in different units.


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
    # A few samples set nearly all trials apart, so only those that share them are read whole.
    glimpses = [
        x.tobytes() for x in trials.signals[..., :: max(trials.signals.shape[2] // 32, 1) * 4].astype(np.float32)
    ]
    counts, repeats = Counter(glimpses), 0
    first: dict[bytes, int] = {}
    for row in (row for row, glimpse in enumerate(glimpses) if counts[glimpse] > 1):
        signal = trials.signals[row]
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


def require_labels(trials: Trials) -> None:
    if (trials.labels == "").any():
        raise InputError(
            f"{trials.source.name}: {(trials.labels == '').sum():,} of the trials have no label, and a study needs "
            "them all. Leave those out, in Python with trials.take(trials.labels != '')."
        )


def with_shuffled_labels(trials: Trials) -> Trials:
    labels, rng = trials.labels.copy(), np.random.default_rng(0)
    for rows in trials.session_rows().values():
        labels[rows] = rng.permutation(labels[rows])
    return dataclasses.replace(trials, labels=labels).noting(
        ["The labels were shuffled: every score should be at chance."]
    )


def amplitude_warnings(trials: Trials) -> list[str]:
    found: dict[str, list[str]] = {}
    for (subject, session), rows in trials.session_rows().items():
        signals = trials.signals[rows[:: -(-len(rows) // MEASURED)]]
        deviations, flat = np.median(signals.std(2), 0), np.median(np.ptp(signals, axis=2), 0) == 0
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


def dead_warning(subjects: Sequence[str]) -> str:
    """`subjects` has the subject of each trial with a dead channel."""
    counts = Counter(subjects)
    whose = ", ".join(f"{count} of {subject}" for subject, count in counts.most_common(6))
    return (
        f"A channel is flat or railed in {counted(counts.total(), 'trial')} ({whose}{', …' * (len(counts) > 6)}). "
        "They are flagged: no model learns from them, but they are scored unless you give --drop-flagged."
    )


def content_warnings(trials: Trials, studied: bool = True) -> list[str]:
    """Of merged trials. Unless they are to be `studied`, it does no harm that some are there twice."""
    found = amplitude_warnings(trials)
    if studied and (repeats := require_distinct(trials)):
        found.insert(0, f"Exact copies of another trial of the same subject: {counted(repeats, 'trial')}.")
    elif studied:
        unplaced = (rows[:LOOKED_AT] for rows in trials.session_rows().values() if np.isnan(trials.onsets[rows]).all())
        found += [CROPS_WARNING] * any(shared_samples(trials.signals[rows]) for rows in unplaced)
    return found


def same_eeg_error(first: str, second: str, subjects: Sequence[str]) -> InputError:
    return InputError(
        f"{first} and {second} hold the same trials under two subjects ({' and '.join(subjects)}), though one may "
        "be filtered or cleaned. That would leak test data into training. Remove the copy."
    )


def with_all_checks(trials: Trials) -> Trials:
    """Gives trials that came from Python the errors and the warnings that they would have got in a file."""
    require_finite(trials)
    flat, sessions = spoilt(dead_channels(trials.signals, trials.sfreq)), trials.session_rows()
    found = content_warnings(trials) + ([dead_warning(trials.subjects[flat].tolist())] if flat.any() else [])
    groups, names = [Group(trials.signals, rows, trials.labels[rows]) for rows in sessions.values()], list(sessions)
    for pair in alike_groups(groups, trials.sfreq):
        first, second = (f"session {names[number][1]} of {names[number][0]}" for number in pair)
        if len(subjects := list(dict.fromkeys(names[number][0] for number in pair))) > 1:
            raise same_eeg_error(f"{trials.source.name}: {first}", second, subjects)
        found.append(same_sessions_warning(first, second))
    return trials.noting(found)


def same_sessions_warning(first: str, second: str) -> str:
    return (
        f"The same EEG is in {first} and in {second}, though one may be filtered or cleaned. Scores within that "
        "subject will be too high. Leave one out."
    )


def typical_amplitude(signals: np.ndarray) -> float:
    """The median deviation of the living channels of a few trials (trial, channel, sample), or 0 if none lives."""
    deviations = signals[:: max(len(signals) // 64, 1)].std(2)
    return float(np.median(deviations[deviations > 0])) if (deviations > 0).any() else 0.0


def flat_channels(trials: Trials) -> list[str]:
    """Those that are dead in most trials, as a reference is."""
    dead = dead_channels(trials.signals[:: max(len(trials) // 64, 1)], trials.sfreq)
    return np.array(trials.channels)[usually_dead(dead)].tolist()


def amplitude_range(trained_on: float | None) -> tuple[float, float]:
    """The deviations that a model can take. `trained_on` is the `typical_amplitude` of its study, if it is known."""
    return (trained_on / OTHER_UNIT, trained_on * OTHER_UNIT) if trained_on else PLAUSIBLE_DEVIATION


def implausible_amplitude(typical: float, trained_on: float | None) -> str:
    """A warning, or nothing."""
    low, high = amplitude_range(trained_on)
    if not typical or low <= typical <= high:
        return ""
    usual = f", and the model was trained on {trained_on:.3g}" if trained_on else ""
    return (
        f"Implausible amplitude: the signals deviate by {typical:.3g} µV{usual}. The predictions will be wrong if "
        "they are in another unit (--units). MNE's arrays are in volts, so multiply those by 1e6."
    )


def bad_channel_warnings(channels: Sequence[str], bad: Sequence[str]) -> list[str]:
    return [f"Channel {x} is marked as bad, and the model reads it." for x in map(channel_name, bad) if x in channels]


def prediction_warnings(
    segments: np.ndarray,
    channels: Sequence[str],
    trained_on: float | None,
    bad: Sequence[str] = (),
    replaced: Callable[[np.ndarray], np.ndarray] = np.zeros_like,
) -> list[str]:
    """Of segments that a model is to predict. `replaced` tells which flat channels its preparation interpolates."""
    found = list(filter(None, [implausible_amplitude(typical_amplitude(segments), trained_on)]))
    found += bad_channel_warnings(channels, bad)
    flat = segments.max(2) == segments.min(2)
    flat = (flat & ~replaced(flat)).sum(0)
    return found + [
        f"Channel {name} is flat in {count:,} of {counted(len(segments), 'trial')}."
        for name, count in zip(channels, flat.tolist(), strict=True)
        if count
    ]
