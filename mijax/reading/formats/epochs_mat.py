"""Trials in a .mat file as `data` (sample × channel × trial) and `label`, as many 2a and 2b pipelines export them."""

from typing import Any

import numpy as np

from mijax.errors import InputError
from mijax.reading.formats.graz import LAYOUTS
from mijax.reading.formats.request import Request
from mijax.reading.recording import NO_LABEL, Event, Recording, code_text, reader_of, stated_rate, stated_unit
from mijax.trials.names import KNOWN_CLASSES

NUMBERED_CLASSES = {str(number): name for number, name in enumerate(KNOWN_CLASSES, 1)}


def read(request: Request, data: np.ndarray, stored: Any, rate: float | None) -> list[Recording]:
    """`stored` are the labels, if the file has any."""
    path, options = request.path, request.options
    codes = None if stored is None else [code_text(value) for value in np.ravel(stored)]
    if data.ndim == 2 and codes is not None:  # an axis of length one was dropped on reading
        data = data[..., None] if len(codes) == 1 else data[:, None]
    if data.ndim != 3 or data.dtype.kind not in "fiu":
        raise InputError(f"{path}: `data` must be numbers shaped sample × channel × trial, not {data.shape}.")
    trial_axis = next((axis for axis in (2, 0, 1) if codes is None or data.shape[axis] == len(codes)), None)
    if trial_axis is None:
        raise InputError(f"{path}: `label` has {len(codes or ())} values, which fits no axis of `data` {data.shape}.")
    data = np.moveaxis(data, trial_axis, 0)
    data = data.swapaxes(1, 2) if data.shape[1] > data.shape[2] else data

    notes: list[str] = []
    classes = {NO_LABEL: NO_LABEL} if codes is None else None
    if codes is not None and set(codes) <= NUMBERED_CLASSES.keys():
        classes = NUMBERED_CLASSES
        if not options.events:
            pairs = " ".join(f"{name}={code}" for code, name in classes.items() if code in codes)
            notes.append(f"The classes are taken to be {pairs} (--events).")
    if options.tmin is None:
        notes.append("The first sample is taken to be at the cue (--tmin).")
    channels = LAYOUTS.get(data.shape[1]) or [str(number + 1) for number in range(data.shape[1])]
    recording = Recording(
        path,
        list(channels),
        rate or stated_rate(options, 250.0, notes),
        data.shape[2],
        reader_of(data, stated_unit(options, notes)),
        [Event(trial, code) for trial, code in enumerate(codes or [NO_LABEL] * len(data))],
        classes,
        tmin=options.tmin or 0.0,
        named=False,
        original=False,
        assumptions=notes,
    )
    return [recording]
