"""Cues from a table beside the recording."""

import re
from pathlib import Path

import numpy as np

from mijax.errors import InputError
from mijax.reading.recording import UNLABELLED_CUE, Event, code_text
from mijax.reading.text.delimited import read_table

SECONDS = ("onset", "onset (s)", "onset s", "onset sec", "time", "time (s)", "time s", "seconds")
MILLISECONDS = ("onset (ms)", "onset ms", "time (ms)", "time ms")
SAMPLES = ("sample", "samples", "sample index", "onset sample")
NAMES = ("trial type", "label", "class", "event", "condition", "description", "type")
CODES = ("value", "code", "trigger", "marker")
_TABLE_NAME = re.compile(r"(?i)(.*?)[\s_.-]?(?:events|markers|cues)\.(?:csv|tsv|txt)")


def recording_stem(table: Path) -> str | None:
    """`run1` for `run1_events.csv`; empty for `events.csv`; None if the name is not that of an events table."""
    match = _TABLE_NAME.fullmatch(table.name)
    return match[1].casefold() if match else None


def read_events(path: Path, sfreq: float, assumptions: list[str], need_labels: bool = True) -> list[Event]:
    table = read_table(path, (*SECONDS, *MILLISECONDS, *SAMPLES))
    if table.header is None:
        raise InputError(f"{path}: an events table needs a header with `onset` (seconds) or `sample`, and `label`.")
    labels = [column for column in (table.find(NAMES), table.find(CODES)) if column is not None]
    if need_labels and not labels:
        raise InputError(f"{path} has no column of classes. Call it one of: {', '.join(NAMES + CODES)}.")
    if not table.rows:
        return []
    clocks = ((table.find(SECONDS), sfreq), (table.find(MILLISECONDS), sfreq / 1000), (table.find(SAMPLES), None))
    column, samples_per_unit = next((column, factor) for column, factor in clocks if column is not None)
    positions = table.numbers([column])[:, 0]
    if samples_per_unit is None:
        assumptions.append("The `sample` column of an events table is taken to count from 0.")
    codes = ["/".join(filter(None, map(_code, row))) for row in zip(*map(table.texts, labels), strict=True)]
    codes = codes or [""] * len(positions)
    for row, position in enumerate(positions):
        if not np.isfinite(position) or (samples_per_unit is None and position % 1):
            expected = "a time" if samples_per_unit else "a whole number of samples"
            raise InputError(f"{path}, line {table.line_numbers[row]}: {table.header[column]} must be {expected}.")
    samples = np.round(positions * (samples_per_unit or 1))
    return [Event(int(sample), code or UNLABELLED_CUE) for sample, code in zip(samples, codes, strict=True)]


def _code(cell: str) -> str:
    return code_text(re.sub(r",0+$", "", cell)) if cell else ""
