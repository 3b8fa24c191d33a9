"""scikit-learn's X and y → `Trials`."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, column_or_1d

from mijax.decoding.given import Given, given, is_from_mne
from mijax.errors import InputError
from mijax.settings.study import NONE, Study, is_spatial
from mijax.trials.names import channel_name, is_eog, known_class
from mijax.trials.trials import Source, Trials


def read_signals(X: Any, channels: Sequence[str] | None, sfreq: float | None, tmin: float | None) -> Given:
    """Channels that have no names are numbered from 1."""
    found = given(
        X if is_from_mne(X) else check_array(X, allow_nd=True, ensure_all_finite=False), channels, sfreq, tmin
    )
    if len(shape := found.signals.shape) != 3:
        raise InputError(f"X is shaped {shape}, and must be µV shaped (trial, channel, sample), or mne.Epochs.")
    if found.sfreq is None:
        raise InputError("An array does not state its rate. Give it in Hz, as in Classifier(sfreq=250).")
    if found.channels and len(found.channels) != shape[1]:
        raise InputError(
            f"X has {shape[1]} channels, and {len(found.channels)} are expected: {', '.join(found.channels)}."
        )
    names = found.channels or [str(number + 1) for number in range(shape[1])]
    return dataclasses.replace(found, channels=names, tmin=found.tmin or 0.0, eog=[*found.eog, *filter(is_eog, names)])


def eeg_channels(found: Given) -> list[str]:
    return [name for name in found.channels or () if name not in found.eog]


def with_model_channels(trials: Trials, X: Any, found: Given, stated: Sequence[str] | None, prepare: Any) -> Trials:
    """Of `Epochs`, the model reads those that are stated. Otherwise it reads all but the bad ones that stay so."""
    (steps,) = Study(prepare=(prepare or NONE,)).in_any_stage("prepare")
    sound = [name for name in eeg_channels(found) if name not in found.bad or "interpolate" in steps]
    chosen = [name for name in stated if name not in found.eog] if is_from_mne(X) and stated else sound
    if not is_spatial(steps):
        return trials.pick(chosen)
    trials, kept = trials.choosing(chosen), set(map(channel_name, sound))
    return trials.pick([x for x in trials.channels if x in kept or x in trials.chosen_channels]).choosing(chosen)


def as_trials(found: Given, channels: Sequence[str], labels: Any, subjects: Any, sessions: Any) -> Trials:
    """With only these `channels`. Without `subjects` or `sessions`, all trials are of one."""
    assert found.channels and found.sfreq and found.tmin is not None
    is_eye = np.isin(found.channels, found.eog)
    who, when = ("1" if x is None else x for x in (subjects, sessions))
    eog = found.signals[:, is_eye] if is_eye.any() else None
    known: dict[str, Any] = {"eog": eog, "source": Source("X"), "bad_channels": ",".join(found.bad)}
    trials = Trials(found.signals, labels, who, found.channels, found.sfreq, when, found.tmin, **known)
    return trials if list(trials.channels) == list(channels) else trials.pick(channels)


def read_labels(y: Any, events: Mapping[str, Any] | None) -> tuple[np.ndarray, list[str], np.ndarray]:
    """The sorted classes as the caller wrote them, the name that mijax gives each, and each trial's position there."""
    if y is None:
        raise InputError("Classifier requires y to be passed, but the target y is None.")
    y = column_or_1d(y, warn=True)
    if y.dtype.kind in "fc":
        check_classification_targets(y)
    try:
        classes, codes = np.unique(y, return_inverse=True)
    except TypeError as error:
        raise InputError(f"y mixes kinds of labels, or some are missing ({error}).") from None
    if len(classes) < 2:
        raise InputError("y holds only one class, and training needs at least two.")
    named = {label: str(name) for name, label in (events or {}).items()}
    if events and (unnamed := [label for label in classes.tolist() if label not in named]):
        raise InputError(f"events names no class for the label {unnamed[0]!r}. Write events={{'left': 1, 'right': 2}}.")
    names = [known_class(name) or name for label in classes.tolist() for name in [named.get(label, str(label))]]
    # `Trials` would merge "Left" with "left", and would take "" or "nan" for a missing label.
    if len(set(names) - {"", "nan", "<NA>"}) < len(names):
        names = [f"class {number}" for number in range(len(names))]
    return classes, names, codes
