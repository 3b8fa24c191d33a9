"""Cues from a table beside the recording."""

import re
from pathlib import Path

import numpy as np

from mijax.errors import InputError
from mijax.reading.recording import UNLABELLED_CUE, Event, Recording, code_text
from mijax.reading.text.delimited import read_table

SECONDS = ("onset", "onset (s)", "onset s", "onset sec", "time", "time (s)", "time s", "seconds")
MILLISECONDS = ("onset (ms)", "onset ms", "time (ms)", "time ms")
SAMPLES = ("sample", "samples", "sample index", "onset sample")
NAMES = ("trial type", "label", "class", "event", "condition", "description", "type", "stim type")
CODES = ("value", "code", "trigger", "marker")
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
    if unit is None:
        recording.assumptions.append("The `sample` column of an events table is taken to count from 0.")
    codes = ["/".join(filter(None, map(_code, row))) for row in zip(*map(table.texts, labels), strict=True)]
    codes = codes or [""] * len(positions)
    start = _start(recording, positions * unit) if unit else 0.0
    events = []
    for row, (position, code) in enumerate(zip(positions.tolist(), codes, strict=True)):
        code = code or UNLABELLED_CUE
        if table.cells(row)[column : column + 1] in (["n/a"], ["N/A"]):  # as BIDS allows
            events.append(Event(0, code, problem="its onset is n/a"))
        elif not abs(position) < 1e15 or (unit is None and position % 1):
            expected = "a time" if unit else "a whole number of samples"
            raise InputError(f"{path}, line {table.line_numbers[row]}: {table.header[column]} must be {expected}.")
        else:
            events.append(recording.event_at(position * unit - start, code) if unit else Event(int(position), code))
    return events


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
