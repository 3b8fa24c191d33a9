"""A .mat file of plain arrays: one of signals, with a label per trial or a trigger per sample, and a rate."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mijax.errors import InputError
from mijax.reading.channels import roles
from mijax.reading.channels.markers import add_first_with_cues, looks_like_marker
from mijax.reading.formats import epochs_mat
from mijax.reading.formats.mat_variables import RATE_VARIABLES
from mijax.reading.formats.request import Request
from mijax.reading.recording import Recording, Unusable, reader_of, stated_unit

NAME_VARIABLES = ("channels", "channelnames", "chnames", "clab", "electrodes", "labels", "label")
FEWEST_SAMPLES = 20


def _arrays(content: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """A struct's fields count as variables."""
    found: dict[str, np.ndarray] = {}
    for name, value in content.items():
        if isinstance(value, Mapping):
            found |= _arrays(value)
        elif not name.startswith("__"):
            found[name] = np.asarray(value, object if isinstance(value, list) else None)
    return found


def read(request: Request, content: Mapping[str, Any]) -> list[Recording]:
    arrays = _arrays(content)
    numeric = {name: x for name, x in arrays.items() if x.dtype.kind in "fiub"}
    rate = next(
        (float(x) for name, x in numeric.items() if x.ndim == 0 and roles.squeezed(name) in RATE_VARIABLES), None
    )
    large = {name: x for name, x in numeric.items() if x.ndim > 1 and max(x.shape) >= FEWEST_SAMPLES}
    signals = large.get("data", next(iter(large.values())) if len(large) == 1 else None)
    vectors = {name: x for name, x in arrays.items() if x.ndim == 1}
    if signals is not None:
        triggers = {name: x for name, x in vectors.items() if name in numeric and len(x) == max(signals.shape)}
        labels = [x for name, x in vectors.items() if roles.squeezed(name) in ("label", "labels", "y", "classes")]
        per_trial = next((x for x in labels if len(x) in signals.shape), None)
        if signals.ndim == 2 and (triggers or (rate and "label" not in content and "labels" not in content)):
            return [_continuous(request, signals, triggers, rate, vectors)]
        if "data" in content and not isinstance(content["data"], Mapping):
            return epochs_mat.read(request, signals, next(iter(labels), content.get("label")), rate)
        if signals.ndim == 3 and per_trial is not None:
            return epochs_mat.read(request, signals, per_trial, rate)
    listed = ", ".join(f"{name} ({' × '.join(map(str, x.shape)) or 1})" for name, x in list(arrays.items())[:12])
    raise Unusable(
        f"{request.path} is in no layout that mijax knows: its variables are {listed or 'missing'}. "
        "Save trials as `data` (sample × channel × trial) and `label`, "
        "or a continuous recording as `data`, `trigger` and `fs`."
    )


def _continuous(
    request: Request,
    signals: np.ndarray,
    triggers: dict[str, np.ndarray],
    rate: float | None,
    vectors: dict[str, np.ndarray],
) -> Recording:
    options, notes = request.options, list[str]()
    signals = signals.T if signals.shape[0] > signals.shape[1] else signals
    sfreq = rate or options.recorded_sfreq or options.sfreq
    if not sfreq:
        raise InputError(f"{request.path} does not state its sampling rate. Give the rate with --sfreq.")
    lists = (x for name, x in vectors.items() if roles.squeezed(name) in NAME_VARIABLES and len(x) == len(signals))
    names = next(([str(name).strip() for name in x] for x in lists if isinstance(x[0], str)), None)
    recording = Recording(
        request.path,
        names or [str(number + 1) for number in range(len(signals))],
        sfreq,
        signals.shape[1],
        reader_of(signals, stated_unit(options, notes)),
        named=names is not None,
        assumptions=notes,
    )
    known = list(triggers)
    chosen = [known[position] for position in roles.marker_candidates(known, options.marker_column, request.path)]
    likely = [name for name in known if looks_like_marker(triggers[name])]
    if not chosen and len(likely) == 1:
        chosen = likely
        notes.append(f"The variable {likely[0]!r} is taken to be the trigger (--marker-column).")
    recording.text_columns = likely
    add_first_with_cues(recording, {name: triggers[name].astype(float).copy for name in chosen}, options)
    return recording
