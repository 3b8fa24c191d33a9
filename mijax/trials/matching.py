"""Fits one data set to another, so that a model of the first can be scored on the second."""

import numpy as np

from mijax.errors import InputError
from mijax.text import counted
from mijax.trials.checks import prediction_warnings, require_finite, require_labels, typical_amplitude
from mijax.trials.likeness import CHANNELS, Group, alike_groups
from mijax.trials.trials import Source, Trials, centred, resample, same_rate

COMPARED_SECONDS = 2.0  # The start of each trial is enough to tell a copy.


def matched_to(training: Trials, other: Trials) -> Trials:
    """`other` with the training trials' channels and classes. It keeps its rate, since each segment is resampled."""
    name, classes = other.source.name, training.classes
    other = other.pick(training.channels)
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
    _require_other_recordings(training, other)
    warnings = prediction_warnings(other.signals, other.channels, typical_amplitude(training.signals))
    return other.noting([*_reference_warnings(training.source, other.source), *warnings], notes)


def _reference_warnings(first: Source, second: Source) -> list[str]:
    if not first.reference or not second.reference or first.reference.casefold() == second.reference.casefold():
        return []
    return [
        f"The files state different references ({first.reference} in {first.name}; {second.reference} in "
        f"{second.name}), so channels of one name hold different signals. Re-reference them alike first."
    ]


def _starts(trials: Trials, span: tuple[float, float], sfreq: float) -> np.ndarray:
    """A few channels of every trial within this span, at this rate."""
    channels = np.unique(np.linspace(0, len(trials.channels) - 1, CHANNELS).round().astype(int))
    first = round((span[0] - trials.tmin) * trials.sfreq)
    signals = trials.signals[:, channels, first : first + round((span[1] - span[0]) * trials.sfreq)]
    return centred(resample(signals, trials.sfreq, sfreq))


def _require_other_recordings(training: Trials, other: Trials) -> None:
    start = max(training.span[0], other.span[0])
    span = (start, min(training.span[1], other.span[1], start + COMPARED_SECONDS))
    sfreq = min(training.sfreq, other.sfreq)
    if (span[1] - span[0]) * sfreq < 8:  # No segment fits both, which is refused in its own words.
        return
    first, second = (_starts(trials, span, sfreq) for trials in (training, other))
    samples = min(first.shape[2], second.shape[2])
    first, second = first[..., :samples], second[..., :samples]
    sides = [(training, first), (other, second)]
    sessions = [(trials, x, rows) for trials, x in sides for rows in trials.session_rows().values()]
    groups, count = [Group(x, rows, trials.labels[rows]) for trials, x, rows in sessions], len(training.session_rows())
    pairs = [(groups[a].rows[0], groups[b].rows[0]) for a, b in alike_groups(groups, sfreq) if a < count <= b]
    known = {x.tobytes(): row for row, x in enumerate(first) if x.any()}  # Even one copied trial is found this way.
    pairs += [(known[key], row) for row, x in enumerate(second) if (key := x.tobytes()) in known]
    for rows in pairs[:1]:
        places = (
            f"session {trials.sessions[row]} of {trials.subjects[row]} in {trials.source.name}"
            for (trials, _), row in zip(sides, rows, strict=True)
        )
        raise InputError(
            f"--test-data holds a recording that is trained on: the same EEG is in {' and in '.join(places)}, though "
            "one may be filtered or resampled. Remove it from one side."
        )
