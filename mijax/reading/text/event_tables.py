"""Cues from a table beside the recording."""

import contextlib
import re
from pathlib import Path

import numpy as np

from mijax.errors import InputError
from mijax.reading.recording import BOUNDARY, UNLABELLED_CUE, Event, Recording, code_text
from mijax.reading.text.delimited import Table, read_table

SECONDS = ("onset", "onset (s)", "onset s", "onset sec", "time", "time (s)", "time s", "seconds")
MILLISECONDS = ("onset (ms)", "onset ms", "time (ms)", "time ms")
SAMPLES = ("sample", "samples", "sample index", "onset sample")
NAMES = ("trial type", "label", "class", "event", "condition", "description", "type", "stim type")
CODES = ("value", "code", "trigger", "marker")
AGREEMENT_SECONDS = 0.011  # Onsets with two decimals are that far from their samples.
_TABLE_NAME = re.compile(r"(?i)(.*?)[\s_.-]?(?:events|markers|cues)\.(?:csv|tsv|txt)")


def recording_stem(table: Path) -> str | None:
    """`run1` for `run1_events.csv`; empty for `events.csv`; None if the name is not that of an events table."""
    match = _TABLE_NAME.fullmatch(table.name)
    return match[1].casefold() if match else None


def read_events(path: Path, recording: Recording, need_labels: bool = True) -> list[Event]:
    table = read_table(path, (*SECONDS, *MILLISECONDS, *SAMPLES))
    if table.header is None:
        raise InputError(f"{path}: an events table needs a header with `onset` (seconds) or `sample`, and `label`.")
    labels = [column for column in (table.find(NAMES), table.find(CODES)) if column is not None]
    if need_labels and not labels:
        raise InputError(f"{path} has no column of classes. Call it one of: {', '.join(NAMES + CODES)}.")
    if not table.rows:
        return []
    recording.assumptions += table.notes
    clocks = ((table.find(SECONDS), 1.0), (table.find(MILLISECONDS), 1e-3), (table.find(SAMPLES), None))
    column, unit = next((column, factor) for column, factor in clocks if column is not None)
    positions = table.numbers([column])[:, 0]
    if unit and (exact := _exact_samples(table, recording, positions * unit)) is not None:
        column, unit, positions = exact, None, table.numbers([exact])[:, 0]
    lengths = table.find(["duration", "duration (s)"])
    durations = np.zeros(len(positions)) if lengths is None else np.nan_to_num(_numbers_or_nan(table, lengths))
    if unit is None:
        recording.assumptions.append("The `sample` column of an events table is taken to count from 0.")
    codes = ["/".join(filter(None, map(_code, row))) for row in zip(*map(table.texts, labels), strict=True)]
    codes = codes or [""] * len(positions)
    start = _start(recording, positions * unit) if unit else 0.0
    events = []
    for row, (position, code) in enumerate(zip(positions.tolist(), codes, strict=True)):
        code = code or UNLABELLED_CUE
        if table.cells(row)[column : column + 1] in (["n/a"], ["N/A"]):  # BIDS allows this for an unknown value.
            events.append(Event(0, code, problem="its onset is n/a"))
        elif not abs(position) < 1e15 or (unit is None and position % 1):
            expected = "a time" if unit else "a whole number of samples"
            raise InputError(f"{path}, line {table.line_numbers[row]}: {table.header[column]} must be {expected}.")
        else:
            seconds = durations[row]
            event = recording.event_at(position * unit - start, code, seconds) if unit else None
            events.append(event or recording.event_in_row(int(position), code, seconds))
    boundaries = [any(map(BOUNDARY.fullmatch, event.code.split("/"))) for event in events]
    recording.gaps += [(event.sample,) * 2 for event, cut in zip(events, boundaries, strict=True) if cut]
    return [event for event, cut in zip(events, boundaries, strict=True) if not cut]


def _numbers_or_nan(table: Table, column: int) -> np.ndarray:
    """For a column that is not needed, and so must not make the table an error."""
    with contextlib.suppress(InputError):
        return table.numbers([column])[:, 0]
    return np.full(len(table.rows), np.nan)


def _exact_samples(table: Table, recording: Recording, onsets: np.ndarray) -> int | None:
    """The column of samples, if the onsets are only those rounded. Any other disagreement gets a warning."""
    column = table.find(SAMPLES)
    if column is None or len(recording.timeline.firsts) > 1 or abs(recording.timeline.start) * recording.sfreq >= 1.5:
        return None
    samples = _numbers_or_nan(table, column)
    distances = np.abs(samples / recording.sfreq - onsets)
    worst = np.nanmax(distances, initial=0)
    if worst <= max(1.5 / recording.sfreq, AGREEMENT_SECONDS):
        return None
    coarse = next((step for step in (1.0, 0.5, 0.1) if np.allclose(onsets / step, (onsets / step).round())), 0)
    rounded = worst <= coarse and np.array_equal(samples, samples.round()) and np.ptp(distances) > AGREEMENT_SECONDS
    choice = "The onsets seem to be rounded, so the samples are used." if rounded else "The onsets are used."
    recording.warnings.append(f"{table.path}: `onset` and `sample` disagree by up to {worst:.3g} s. {choice}")
    return column if rounded else None


def _start(recording: Recording, onsets: np.ndarray) -> float:
    """Onsets count from the first sample, unless more of them fit the recording's own time column."""
    line = recording.timeline
    if abs(line.start) * recording.sfreq < 1.5:
        return 0.0
    seconds = (line.positions[-1] + recording.samples - line.firsts[-1]) / recording.sfreq
    relative, absolute = (((start <= onsets) & (onsets < start + seconds)).sum() for start in (0, line.start))
    origin = "be on the clock of the time column" if absolute > relative else "count from the first sample"
    recording.assumptions.append(f"The onsets of an events table are taken to {origin}.")
    return line.start if absolute > relative else 0.0


def _code(cell: str) -> str:
    return code_text(re.sub(r",0+$", "", cell)) if cell else ""
