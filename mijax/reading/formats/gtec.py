"""The .mat of g.tec's g.BSanalyze, which is one struct `P_C_S`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mijax.errors import InputError
from mijax.reading.formats.mat_variables import vector
from mijax.reading.formats.request import Request
from mijax.reading.recording import UNLABELLED_CUE, Event, Recording, code_text, reader_of, stated_unit

ARTEFACT, REMOVED, BAD = "ARTIFACT", "REMOVE", "BAD"


def _marks(struct: Mapping[str, Any], field: str, count: int) -> list[list[str]]:
    """The names of the attributes that each of so many trials or channels has."""
    names = np.char.strip(vector(struct.get(f"{field}name"), str))
    if not len(names) or not np.size(struct.get(field, ())):
        return [[] for _ in range(count)]
    return [names[column > 0].tolist() for column in np.reshape(struct[field], (len(names), count)).T]


def _event(trial: int, marks: list[str]) -> Event:
    code = "/".join(name for name in marks if name not in (ARTEFACT, REMOVED)) or UNLABELLED_CUE
    return Event(trial, code, ARTEFACT in marks, problem=f"the file marks it {REMOVED}" if REMOVED in marks else None)


def read(request: Request, struct: Mapping[str, Any]) -> list[Recording]:
    path, options, data = request.path, request.options, np.asarray(struct["data"])
    names = list(map(code_text, vector(struct.get("channelname"), str)))
    if data.ndim == 2 and len(names) == 1:  # An axis of length one was dropped on reading.
        data = data[..., None]
    if data.ndim != 3:
        raise InputError(f"{path}: P_C_S holds one continuous recording. Cut its trials in g.BSanalyze, or export EDF.")
    (trials, samples, channels), sfreq = data.shape, float(struct["samplingfrequency"])
    named = len(names) == channels and not all(name.isdecimal() or not name for name in names)
    before, after = (vector(struct.get(name)).sum() for name in ("pretrigger", "posttrigger"))
    notes, warnings = list[str](), list[str]()
    if options.tmin is None:
        notes.append("The trigger is taken to be the cue (--tmin).")
        if before + after != samples:
            warnings.append(
                f"{path} states {before:g} samples before the trigger and {after:g} after it, but its trials have "
                f"{samples}. Check when the cue came, and give --tmin."
            )
    recording = Recording(
        path,
        names if named else [str(number + 1) for number in range(channels)],
        sfreq,
        samples,
        reader_of(data.swapaxes(1, 2), stated_unit(options, notes)),
        [_event(trial, marks) for trial, marks in enumerate(_marks(struct, "attribute", trials))],
        tmin=-before / sfreq if options.tmin is None else options.tmin,
        named=named,
        bad=[place for place, marks in enumerate(_marks(struct, "channelattribute", channels)) if BAD in marks],
        assumptions=notes,
        warnings=warnings,
    )
    return [recording]
