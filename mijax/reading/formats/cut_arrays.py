"""Trials that are already cut, as one array with a label for each: MATLAB's `data` and `label`, NumPy's `X` and `y`."""

from typing import Any

import numpy as np

from mijax.errors import InputError
from mijax.reading.formats.graz import LAYOUTS
from mijax.reading.formats.request import Request
from mijax.reading.formats.stated_facts import StatedFacts
from mijax.reading.recording import (
    NO_LABEL,
    UNLABELLED_CUE,
    Event,
    Recording,
    code_text,
    reader_of,
    stated_rate,
    stated_unit,
)
from mijax.trials.names import KNOWN_CLASSES

NUMBERED_CLASSES = {str(number): name for number, name in enumerate(KNOWN_CLASSES, 1)}


def _code(label: Any) -> str:
    code = code_text(label.decode() if isinstance(label, bytes) else label)
    return UNLABELLED_CUE if code in ("nan", "") else code


def read(request: Request, data: np.ndarray, stored: Any, facts: StatedFacts) -> list[Recording]:
    """`stored` are the labels, if the file has any."""
    path, options = request.path, request.options
    codes = None if stored is None else [_code(value) for value in np.ravel(stored).tolist()]
    if data.ndim == 2 and codes is not None:  # an axis of length one was dropped on reading
        data = data[..., None] if len(codes) == 1 else data[:, None]
    if data.ndim != 3 or data.dtype.kind not in "fiu":
        raise InputError(f"{path}: `data` must be numbers shaped sample × channel × trial, not {data.shape}.")
    from_matlab = request.kind == "mat"
    axes = (2, 0, 1) if from_matlab else (0, 2, 1)
    trial_axis = next((axis for axis in axes if codes is None or data.shape[axis] == len(codes)), None)
    if trial_axis is None:
        raise InputError(f"{path}: `label` has {len(codes or ())} values, which fits no axis of `data` {data.shape}.")
    data = np.moveaxis(data, trial_axis, 0)
    stated_counts = set(map(len, facts.channel_lists())) | {len(options.channel_names or ())}
    if data.shape[1] not in stated_counts and (data.shape[2] in stated_counts or data.shape[1] > data.shape[2]):
        data = data.swapaxes(1, 2)

    notes, warnings = list[str](), list[str]()
    names, (rate, start) = facts.channels(data.shape[1], warnings), facts.rate_and_start(data.shape[2], warnings)
    if not (from_matlab or rate or options.sfreq or options.recorded_sfreq):
        raise InputError(f"{path} does not state its sampling rate. Give the rate with --sfreq.")
    classes = {NO_LABEL: NO_LABEL} if codes is None else None
    if codes is not None and set(codes) - {UNLABELLED_CUE} <= NUMBERED_CLASSES.keys():
        classes = NUMBERED_CLASSES | {UNLABELLED_CUE: NO_LABEL}
        if not options.events:
            pairs = " ".join(f"{name}={code}" for code, name in NUMBERED_CLASSES.items() if code in codes)
            notes.append(f"The classes are taken to be {pairs} (--events).")
    if options.tmin is None:
        origin = (
            "The first sample is taken to be at" if start is None else "Time 0 of the files' own axis is taken to be"
        )
        notes.append(f"{origin} the cue (--tmin).")
    elif start is not None and abs(start - options.tmin) > 1e-3:
        warnings.append(f"--tmin {options.tmin:g} is used, but {path} states a start at {start:g} s.")
    channels = names or LAYOUTS.get(data.shape[1]) or [str(number + 1) for number in range(data.shape[1])]
    recording = Recording(
        path,
        list(channels),
        rate or stated_rate(options, 250.0, notes),
        data.shape[2],
        reader_of(data, stated_unit(options, notes)),
        [Event(trial, code) for trial, code in enumerate(codes or [NO_LABEL] * len(data))],
        classes,
        tmin=(start or 0.0) if options.tmin is None else options.tmin,
        named=names is not None,
        original=False,
        assumptions=notes,
        warnings=warnings,
    )
    return [recording]
