"""Signals as text: a row per sample, a column per channel."""

import re

import numpy as np

from mijax.errors import InputError
from mijax.reading.formats import headsets
from mijax.reading.formats.request import Request
from mijax.reading.options import MICROVOLTS
from mijax.reading.recording import Recording, Unusable, stated_unit
from mijax.reading.text.delimited import Table, column_key, read_table
from mijax.trials.names import is_electrode

MIN_ROWS = 20
TIME_COLUMNS = {"time": 1.0, "time (s)": 1.0, "time s": 1.0, "seconds": 1.0, "t": 1.0, "timestamp": 1.0}
TIME_COLUMNS |= {"timestamps": 1.0, "time (ms)": 1e-3, "time ms": 1e-3}
INDEX_COLUMNS = ("", "index", "sample", "sample index", "counter")


def read(request: Request) -> list[Recording]:
    table = read_table(request.path, legacy=True)
    if len(table.rows) < MIN_ROWS:
        raise Unusable(f"{request.path} is not a recording: it has fewer than {MIN_ROWS} rows of numbers.")
    for reader in (headsets.read_openbci, headsets.read_unicorn, headsets.read_brainflow):
        if recording := reader(request, table):
            return [recording]
    return [_read_generic(request, table)]


def _read_generic(request: Request, table: Table) -> Recording:
    options, notes = request.options, list[str]()
    header = table.header or [str(number + 1) for number in range(table.width)]
    if not (any(map(is_electrode, header)) or options.channels or options.channel_names):
        found = f"its columns are {', '.join(header[:12])}" if table.header else "it has no header"
        raise Unusable(f"{request.path} names no electrode: {found}. If it is a recording, give --channel-names.")
    trigger, clock = table.find(headsets.TRIGGER_COLUMNS), table.find(TIME_COLUMNS)
    columns = [
        column
        for column, name in enumerate(header)
        if column not in (trigger, clock)
        and column_key(name) not in (*INDEX_COLUMNS, *headsets.TRIGGER_COLUMNS)
        and (table.holds_numbers(column) or is_electrode(name))
    ]
    if (
        trigger is None
        and table.header is None
        and len(options.channel_names or options.channels or ()) == len(columns) - 1
    ):
        trigger = columns.pop()
        notes.append("The last column is taken to be the trigger.")
    units = {
        match[1].lower() for column in columns if (match := re.search(r"(?i)[(\[]([nuµμm]?V)[)\]]", header[column]))
    }
    scale = MICROVOLTS[units.pop()] if len(units) == 1 else stated_unit(options, notes)
    sfreq, gaps = _timing(request, table, clock, notes)
    recording = headsets.from_columns(request, table, columns, [header[c] for c in columns], sfreq, trigger, scale)
    recording.named, recording.gaps = table.header is not None, gaps
    recording.assumptions += notes
    return recording


def _timing(request: Request, table: Table, clock: int | None, notes: list[str]) -> tuple[float, list[tuple[int, int]]]:
    """The rate, and the places where the time column jumps."""
    stated = request.options.sfreq
    if clock is None or table.header is None or not table.holds_numbers(clock):
        if stated is None:
            raise InputError(f"{request.path} does not state its sampling rate. Give it with --sfreq.")
        return stated, []
    steps = np.diff(table.numbers([clock])[:, 0]) * TIME_COLUMNS[column_key(table.header[clock])]
    usual = np.nanmedian(steps)
    regular = np.abs(steps - usual) <= 0.5 * usual
    if not (usual > 0 and 20 <= 1 / usual <= 50_000 and regular.mean() > 0.99):
        if stated is None:
            raise InputError(
                f"{request.path}: its time column is not evenly spaced seconds. Give the rate with --sfreq."
            )
        return stated, []
    measured = 1 / steps[regular].mean()
    sfreq = float(round(measured) if abs(measured - round(measured)) < 1e-3 * measured else round(measured, 3))
    notes.append(f"The rate is {sfreq:g} Hz, going by the time column.")
    return sfreq, [(int(row) + 1, int(row) + 1) for row in np.flatnonzero(~regular)]
