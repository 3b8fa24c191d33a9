"""A .mat or NumPy file of plain arrays: one of signals, with a label per trial or a trigger per sample, and a rate."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mijax.errors import InputError
from mijax.reading.channels import roles
from mijax.reading.channels.markers import add_first_with_cues, looks_like_marker
from mijax.reading.formats import cut_arrays
from mijax.reading.formats.one_hot import class_numbers, is_one_hot
from mijax.reading.formats.request import Request
from mijax.reading.formats.stated_facts import StatedFacts, flattened
from mijax.reading.recording import Event, Recording, Unusable, code_text, reader_of, stated_unit

SIGNAL_NAMES = ("data", "x", "samples", "signals", "eeg", "epochs", "trials")
LABEL_NAMES = ("label", "labels", "y", "classes", "targets", "trialinfo")
FEWEST_SAMPLES = 20


def _as_one_array(request: Request, struct: Mapping[str, Any]) -> dict[str, Any]:
    """FieldTrip keeps a cell for each trial, with a time axis of its own.

    They are cropped to the time that all have.
    """
    single = isinstance(struct["trial"], np.ndarray) and struct["trial"].dtype != object
    trials, times = ([struct[name]] if single else list(struct[name]) for name in ("trial", "time"))
    rate = float(struct.get("fsample") or 1 / np.diff(times[0]).mean())
    facts = {"channels": struct["label"], "fs": rate}
    if single and np.ndim(trials[0]) == 2:  # The recording has not been cut.
        return facts | {"data": trials[0]}
    trials = list(trials[0]) if single else trials
    starts = np.array([axis[0] for axis in times] * (len(trials) if single else 1))
    skipped = ((starts.max() - starts) * rate).round().astype(int)
    length = min(np.shape(trial)[-1] - skip for trial, skip in zip(trials, skipped, strict=True))
    if length < 1:
        raise InputError(f"{request.path}: its trials share no time. Make each one's time count from its cue.")
    data = np.stack([np.atleast_2d(x)[:, skip : skip + length] for x, skip in zip(trials, skipped, strict=True)], 2)
    labels = np.reshape(struct["trialinfo"], (len(trials), -1)) if "trialinfo" in struct else None
    column = request.options.marker_column or "1"
    if labels is not None and not (column.isdecimal() and 1 <= int(column) <= labels.shape[1]):
        raise InputError(f"--marker-column: {request.path} has the columns 1 to {labels.shape[1]} of trialinfo.")
    return facts | {"data": data, "tmin": starts.max()} | ({} if labels is None else {"y": labels[:, int(column) - 1]})


def _read_fieldtrip(request: Request, struct: Mapping[str, Any]) -> list[Recording]:
    (recording,) = read(request, _as_one_array(request, struct))
    if np.ndim(struct.get("trialinfo", ())) > 1 and not request.options.marker_column:
        recording.assumptions.append("The classes are taken from the first column of trialinfo (--marker-column).")
    if recording.tmin is not None and any(np.size(axis) > recording.samples + 1 for axis in struct["time"]):
        recording.warnings.append(
            f"{request.path}: trials differ in length, and were cropped to the time that all have."
        )
    return [recording]


def read(request: Request, content: Mapping[str, Any]) -> list[Recording]:
    for struct in (content, *content.values()):
        if isinstance(struct, Mapping) and {"trial", "time", "label"} <= struct.keys():
            return _read_fieldtrip(request, struct)
    arrays = flattened(content)
    matrices = {name: x for name, x in arrays.items() if roles.squeezed(name) in LABEL_NAMES and x.ndim == 2}
    if one_hot := {name: class_numbers(x) for name, x in matrices.items() if is_one_hot(x)}:
        recordings = read(request, arrays | one_hot)
        recordings[0].assumptions.append("The labels are one-hot, and their columns are the codes 0, 1, … (--events).")
        return recordings
    facts = StatedFacts(request.path, arrays)
    numeric = {name: x for name, x in arrays.items() if x.dtype.kind in "fiub"}
    large = {name: x for name, x in numeric.items() if x.ndim > 1 and max(x.shape) >= FEWEST_SAMPLES}
    named = (x for usual in SIGNAL_NAMES for name, x in large.items() if name.casefold() == usual)
    signals = next(named, next(iter(large.values())) if len(large) == 1 else None)
    vectors = {name: x.ravel() for name, x in arrays.items() if x.ndim == 1 or (x.ndim == 2 and 1 in x.shape)}
    if signals is not None:
        triggers = {name: x for name, x in vectors.items() if name in numeric and len(x) == max(signals.shape)}
        names = facts.channel_lists()
        labels = [x for name, x in vectors.items() if roles.squeezed(name) in LABEL_NAMES and x.tolist() not in names]
        per_trial = next((x for x in labels if len(x) in signals.shape), None)
        for name in (name for name, x in matrices.items() if name in numeric and min(x.shape) > 1):
            if not labels and signals.ndim == 3:
                raise InputError(
                    f"{request.path}: `{name}` is shaped {matrices[name].shape}, and is not one-hot. Save one label "
                    "for each trial."
                )
        unlabelled = not labels and np.ndim(content.get("label", ())) > 0
        if signals.ndim == 2 and (triggers or (unlabelled and (facts.rate() or request.kind != "mat"))):
            return [_continuous(request, signals, triggers, facts)]
        if "data" in content and not isinstance(content["data"], Mapping):
            scalar = content.get("label") if np.ndim(content.get("label", ())) == 0 else None
            return cut_arrays.read(request, signals, next(iter(labels), scalar), facts)
        if signals.ndim == 3 and (per_trial is not None or request.kind != "mat"):
            return cut_arrays.read(
                request, signals, next(iter(labels), None) if per_trial is None else per_trial, facts
            )
    listed = ", ".join(f"{name} ({' × '.join(map(str, x.shape)) or 1})" for name, x in list(arrays.items())[:12])
    raise Unusable(
        f"{request.path} is in no layout that mijax knows: its variables are {listed or 'missing'}. "
        "Save trials as `data` (sample × channel × trial) and `label`, or as `X` (trial × channel × sample) and `y`, "
        "or a continuous recording as `data`, `trigger` and `fs`."
    )


def _continuous(
    request: Request, signals: np.ndarray, triggers: dict[str, np.ndarray], facts: StatedFacts
) -> Recording:
    options, notes, warnings = request.options, list[str](), list[str]()
    signals = signals.T if signals.shape[0] > signals.shape[1] else signals
    sfreq = facts.rate_and_start(signals.shape[1], warnings)[0] or options.recorded_sfreq or options.sfreq
    if not sfreq:
        raise InputError(f"{request.path} does not state its sampling rate. Give the rate with --sfreq.")
    names = facts.channels(len(signals), warnings)
    recording = Recording(
        request.path,
        names or [str(number + 1) for number in range(len(signals))],
        sfreq,
        signals.shape[1],
        reader_of(signals, stated_unit(options, notes)),
        named=names is not None,
        assumptions=notes,
        warnings=warnings,
    )
    if "stims" in facts.arrays and not options.marker_column:
        recording.events = _openvibe_events(recording, facts)
        return recording
    known = list(triggers)
    chosen = [known[position] for position in roles.marker_candidates(known, options.marker_column, request.path)]
    likely = [name for name in known if looks_like_marker(triggers[name])]
    if not chosen and len(likely) == 1:
        chosen = likely
        notes.append(f"The variable {likely[0]!r} is taken to be the trigger (--marker-column).")
    recording.text_columns = likely
    add_first_with_cues(recording, {name: triggers[name].astype(float).copy for name in chosen}, options)
    return recording


def _openvibe_events(recording: Recording, facts: StatedFacts) -> list[Event]:
    """Each row of `stims` has a second, a code and a duration, on the clock of `sampleTime`."""
    start = float(np.ravel(facts.arrays.get("sampleTime", 0.0))[0])
    rows = facts.arrays["stims"].reshape(-1, 3).tolist()
    return [recording.event_at(second - start, code_text(code)) for second, code, _ in rows]
