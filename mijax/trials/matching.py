"""Fits one data set to another, so that they can be pooled, or a model of the first be scored on the second."""

import dataclasses

import numpy as np

from mijax.errors import InputError
from mijax.text import counted
from mijax.trials.checks import prediction_warnings, require_finite, require_labels, typical_amplitude
from mijax.trials.dead import constant_stretches, dead_channels
from mijax.trials.likeness import CHANNELS, Group, alike_groups
from mijax.trials.trials import Source, Trials, centred, compact, resample, same_rate

BIPOLAR, BIPOLAR_SETS = "bipolar pairs", ("bciiv2b",)
COMPARED_SECONDS = 2.0  # The start of each trial is enough to tell a copy.


def matched_to(training: Trials, other: Trials) -> Trials:
    """`other` with the training trials' channels and classes. It keeps its rate, since each segment is resampled."""
    name, classes = other.source.name, training.classes
    other = other.pick(training.channels).choosing(training.chosen_channels)
    require_labels(other)
    if missing := [label for label in classes if label not in other.classes]:
        raise InputError(
            f"The classes differ: {training.source.name} has {', '.join(classes)}, and {name} has "
            f"{', '.join(other.classes)}, without {', '.join(missing)}. Keep the shared ones with --classes, or give "
            "them the same names with --events."
        )
    notes = []
    if (unknown := ~np.isin(other.labels, classes)).any():
        extra = ", ".join(label for label in other.classes if label not in classes)
        notes.append(f"Not scored, since the training data lacks {extra}: {counted(int(unknown.sum()), 'trial')}.")
        other = other.take(~unknown)
    if not same_rate(other.sfreq, training.sfreq):
        notes.append(f"It is resampled from {other.sfreq:g} Hz to the training data's {training.sfreq:g} Hz.")
    require_finite(other)
    if places := shared_recording(training, other):
        raise InputError(
            f"--test-data holds a recording that is trained on: the same EEG is in {places}, though one may be "
            "filtered or resampled. Remove it from one side."
        )
    warnings = prediction_warnings(other.signals, other.channels, typical_amplitude(training.signals))
    return other.noting([*reference_warnings(training.source, other.source), *warnings], notes)


def at_rate(trials: Trials, target: float) -> Trials:
    """Dead stretches stay constant, or the filter's ripple would pass for life."""
    if trials.sfreq == target:
        return trials
    signals = resample(trials.signals, trials.sfreq, target)
    nearest = np.minimum((np.arange(signals.shape[2]) * trials.sfreq / target).round(), trials.signals.shape[2] - 1)
    for place in zip(*np.nonzero(dead_channels(trials.signals, trials.sfreq)), strict=True):
        before, rows = trials.signals[place], nearest.astype(int)
        signals[place] = np.where(constant_stretches(before, trials.sfreq)[rows], before[rows], signals[place])
    eog = None if trials.eog is None else compact(resample(trials.eog, trials.sfreq, target))
    return dataclasses.replace(trials, signals=signals, eog=eog, sfreq=target)


def reference_of(source: Source) -> str | None:
    return source.reference or (BIPOLAR if source.dataset in BIPOLAR_SETS else None)


def reference_warnings(first: Source, second: Source) -> list[str]:
    """A reference that is not stated may be any, but is hardly ever bipolar."""
    ours, theirs = reference_of(first), reference_of(second)
    if str(ours).casefold() == str(theirs).casefold() or (None in (ours, theirs) and BIPOLAR not in (ours, theirs)):
        return []
    return [
        f"The data sets have different references ({ours or 'an unknown one'} in {first.name}; "
        f"{theirs or 'an unknown one'} in {second.name}), so channels of one name hold different signals. Where the "
        "channels allow it, --prepare average or laplacian evens that out."
    ]


def _starts(trials: Trials, span: tuple[float, float], sfreq: float) -> np.ndarray:
    """A few channels of every trial within this span, at this rate."""
    channels = np.unique(np.linspace(0, len(trials.channels) - 1, CHANNELS).round().astype(int))
    first = round((span[0] - trials.tmin) * trials.sfreq)
    signals = trials.signals[:, channels, first : first + round((span[1] - span[0]) * trials.sfreq)]
    return centred(resample(signals, trials.sfreq, sfreq))


def shared_recording(training: Trials, other: Trials) -> str:
    """Names two sessions that hold the same EEG, or is empty. Both sets must have the same channels."""
    start = max(training.span[0], other.span[0])
    span = (start, min(training.span[1], other.span[1], start + COMPARED_SECONDS))
    sfreq = min(training.sfreq, other.sfreq)
    if (span[1] - span[0]) * sfreq < 8:  # No segment fits both, which is refused in its own words.
        return ""
    first, second = (_starts(trials, span, sfreq) for trials in (training, other))
    samples = min(first.shape[2], second.shape[2])
    first, second = first[..., :samples], second[..., :samples]
    sides = [(training, first), (other, second)]
    sessions = [(trials, x, rows) for trials, x in sides for rows in trials.session_rows().values()]
    groups, count = [Group(x, rows, trials.labels[rows]) for trials, x, rows in sessions], len(training.session_rows())
    pairs = [(groups[a].rows[0], groups[b].rows[0]) for a, b in alike_groups(groups, sfreq) if a < count <= b]
    known = {x.tobytes(): row for row, x in enumerate(first) if x.any()}  # Even one copied trial is found this way.
    pairs += [(known[key], row) for row, x in enumerate(second) if (key := x.tobytes()) in known]
    return " and in ".join(
        f"session {trials.sessions[row]} of {trials.subjects[row]} in {trials.source.name}"
        for rows in pairs[:1]
        for (trials, _), row in zip(sides, rows, strict=True)
    )
