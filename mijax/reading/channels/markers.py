"""A marker column or trigger channel → events."""

import re
from collections.abc import Callable, Mapping

import numpy as np

from mijax.errors import InputError
from mijax.reading.channels.trigger_lines import settled, without_other_lines
from mijax.reading.options import ReadOptions
from mijax.reading.recording import Event, Recording, code_text

MOST_CODES = 40  # A column with more different values than this holds no markers.
MOSTLY = 0.8
GDF_CUES = (769, 770, 771, 772, 783)
SWITCHING_SECONDS = 0.001


def looks_like_marker(values: np.ndarray) -> bool:
    distinct = np.unique(values)
    whole = values.dtype.kind not in "f" or np.array_equal(distinct, distinct.round(), equal_nan=True)
    return whole and 2 <= len(distinct) <= MOST_CODES and (values[1:] != values[:-1]).mean() < 0.2


def codes_in(cell: str) -> list[str]:
    """`768:769` and `start;left` hold two codes each."""
    numbers = re.fullmatch(r"[-+\d.]+([:;| ]+[-+\d.]+)+", cell)
    return [code_text(part) for part in re.split(r"[:;| ]+" if numbers else r"[;|]", cell) if part.strip()]


def _idle_codes(rows: Mapping[str, int], options: ReadOptions, where: str) -> set[str]:
    """Of an empty cell, 0 and -1, the one that fills most rows means "no cue". The others can then be classes."""
    stated = {code_text(event.rpartition("=")[2]) for event in options.events or ()}
    usual = max(("0", "", "-1"), key=lambda code: rows.get(code, 0))
    if usual in stated and rows.get(usual, 0) > MOSTLY * sum(rows.values()):
        raise InputError(
            f"--events makes {usual} a class, but it fills most of {where}, so it means that there is no cue."
        )
    if usual == "-1" and rows[usual] <= MOSTLY * sum(rows.values()) and "0" not in stated:
        return {"", "0"}  # -1 and 1, as two classes
    return {"", usual} - stated


def _as_lines(recording: Recording, values: np.ndarray, name: str, options: ReadOptions) -> np.ndarray:
    """Whole numbers that rest at 0 may be a trigger's bits. Anything else is returned as it is."""
    if values.dtype.kind not in "fiu" or not ((values >= 0) & (values < 2**53)).all() or values.all():
        return values
    if (values != values.round()).any():
        return values
    stated = [code_text(event.rpartition("=")[2]) for event in options.events or ()]
    codes, passing = settled(values.astype(np.int64), max(round(SWITCHING_SECONDS * recording.sfreq), 1))
    codes, bits = without_other_lines(codes, {int(code) for code in stated if code.isdecimal()} - {0} or GDF_CUES)
    if passing:
        recording.assumptions.append(
            f"Codes of one sample in {name!r}, on the way to another code, are taken to be its lines switching."
        )
    if bits:
        recording.warnings.append(
            f"{recording.path}: other bits of {name!r} (the mask {bits}) switch while a cue's code is on it, as a "
            "button's do. They are ignored there, so the code's return is no new cue."
        )
    return codes


def marker_events(
    recording: Recording, values: np.ndarray, name: str, options: ReadOptions, trials: np.ndarray | None = None
) -> list[Event]:
    """An event wherever the marker, or with it the trial's number, changes. `values` are numbers or text."""
    values = _as_lines(recording, values, name, options)
    if values.dtype.kind == "f":
        values = np.where(np.isnan(values), np.inf, values + 0.0)
    changed = values[1:] != values[:-1]
    new_trial = np.zeros_like(changed) if trials is None else trials[1:] != trials[:-1]
    starts = np.flatnonzero(np.append(True, changed))
    distinct, counts = np.unique(values, return_counts=True)
    text = {value: "" if value == np.inf else code_text(value) for value in distinct.tolist()}
    rows: dict[str, int] = {}
    for code, count in zip(text.values(), counts.tolist(), strict=True):
        rows[code] = rows.get(code, 0) + count
    idle = _idle_codes(rows, options, f"{name!r} in {recording.path}")
    active = np.logical_and.reduce(
        [np.ones(len(values), bool), *(values != value for value, code in text.items() if code in idle)]
    )
    if not active.any():
        return []
    if np.median(np.diff(starts, append=len(values))[active[starts]]) == 1:  # pulses: two equal rows are two markers
        starts = np.flatnonzero(np.append(True, changed) | active)
    starts = np.union1d(starts, np.flatnonzero(new_trial) + 1)
    stops, trial_ends = np.append(starts[1:], len(values)), np.append(np.flatnonzero(new_trial) + 1, len(values))
    back_to_back = trials is not None and active.all()
    if back_to_back:
        recording.gaps += [(end, end) for end in trial_ends[:-1].tolist()]
    labels_rows = trials is None and active.mean() > 0.5
    events = []
    for start, stop in zip(starts[active[starts]].tolist(), stops[active[starts]].tolist(), strict=True):
        until = trial_ends[np.searchsorted(trial_ends, start, "right")] if back_to_back else np.inf
        held = stop - start if labels_rows else 0
        for code in codes_in(text[values[start : start + 1].tolist()[0]]):
            events.append(Event(start, code, length=float(until - start), origin=name, held=held))
    return events


def add_first_with_cues(
    recording: Recording,
    columns: Mapping[str, Callable[[], np.ndarray]],
    options: ReadOptions,
    trials: np.ndarray | None = None,
) -> None:
    """Takes the cues of the first candidate that has any."""
    for name, values in columns.items():
        if events := marker_events(recording, values(), name, options, trials):
            recording.events += events
            if len(columns) > 1:
                others = ", ".join(repr(other) for other in columns if other != name)
                recording.assumptions.append(f"The cues are taken from {name!r}, not {others} (--marker-column).")
            return
