"""Tells the text files of Unicorn Recorder, the OpenBCI GUI and BrainFlow by their content, and names their columns."""

import re
from dataclasses import dataclass, field

import numpy as np

from mijax.reading.channels.roles import UNICORN_CHANNELS, squeezed, unicorn_positions
from mijax.reading.channels.timing import counter_breaks
from mijax.reading.text.delimited import Table

UNICORN_RATES = (250.0,)
OPENBCI_RATES = {4: (200.0, 1600.0), 8: (250.0, 500.0, 1000.0), 16: (125.0, 250.0, 500.0, 1000.0)}  # Usual one first.
BRAINFLOW_BOARDS = {15: ("Ganglion", 4), 24: ("Cyton", 8), 32: ("Cyton with Daisy", 16)}  # By number of columns.
# What a Unicorn's file has after its EEG and six columns of motion.
UNICORN_TAILS = (
    ("BrainFlow's for a Unicorn", ("battery", "counter", "valid", "time", "marker")),
    ("Unicorn Recorder's", ("counter", "battery", "valid", "dt", "trigger")),
    ("Unicorn Recorder's", ("counter", "battery", "valid", "dt")),
    ("Unicorn Recorder's", ("battery", "counter", "valid", "trigger")),
    ("Unicorn Recorder's", ("battery", "counter", "valid")),
)


@dataclass
class Columns:
    names: list[str]  # These name all columns, and give each its role.
    signals: list[int]
    named: bool = False  # whether the file itself names the channels
    rates: tuple[float, ...] = ()  # If the file is a headset's, these are the rates that it can have.
    dataset: str | None = None
    notes: list[str] = field(default_factory=list)


def headset_columns(table: Table) -> Columns | None:
    return _openbci(table) or _unicorn(table) or _brainflow(table)


def _column(table: Table, column: int) -> np.ndarray:
    return table.numbers([column])[:, 0] if table.holds_numbers(column) else np.full(len(table.rows), np.nan)


def _counts(table: Table, column: int) -> bool:
    return counter_breaks(_column(table, column)) is not None


def _is_unix_time(table: Table, column: int) -> bool:
    return bool(1e9 < np.median(np.nan_to_num(_column(table, column))) < 1e10)


def _as_unicorn(names: list[str], positions: list[int], note: str) -> Columns:
    for position, name in zip(positions, UNICORN_CHANNELS, strict=True):
        names[position] = name
    return Columns(names, positions, rates=UNICORN_RATES, dataset="unicorn", notes=[note])


def _unicorn(table: Table) -> Columns | None:
    if table.header is not None:
        positions = unicorn_positions(table.header, table.path)
        note = "Going by their names and columns, the files are a Unicorn's, with its standard cap."
        return _as_unicorn(list(table.header), positions, note) if positions else None
    eeg, note = list(range(8)), f"Without a header, {table.width} columns are taken to be {{}}, the EEG first."
    for whose, tail in UNICORN_TAILS:
        names = [""] * 14 + list(tail)
        counts = len(names) == table.width and _counts(table, names.index("counter"))
        if counts and np.isin(_column(table, names.index("valid")), (0, 1)).mean() > 0.99:
            return _as_unicorn(names, eeg, note.format(whose))
    if not table.path.name.casefold().startswith("unicorn") or table.width < 8:
        return None
    names, last = [""] * table.width, _column(table, table.width - 1)  # Some groups of columns were off.
    if table.width > 8 and (last % 1 == 0).all() and (last == 0).mean() > 0.25:
        names[-1] = "trigger"
    return _as_unicorn(names, eeg, note.format("Unicorn Recorder's"))


def _as_openbci(names: list[str], signals: list[int], notes: list[str]) -> Columns:
    for number, column in enumerate(signals):
        names[column] = f"EXG{number}"
    return Columns(names, signals, rates=OPENBCI_RATES.get(len(signals), (250.0,)), notes=notes)


def _openbci(table: Table) -> Columns | None:
    preamble = "\n".join(table.preamble)
    signals = [column for column, name in enumerate(table.header or ()) if squeezed(name).startswith("exgchannel")]
    if table.header and signals:
        return _as_openbci(list(table.header), signals, [])
    if "%openbci" not in preamble.casefold():
        return None
    # Up to v4: an index, the channels, three auxiliaries and clocks.
    stated = re.search(r"(?i)Number of channels\s*=\s*(\d{1,3})", preamble)
    count = int(stated[1]) if stated else max(n for n in (0, *OPENBCI_RATES) if n == 0 or n + 4 <= table.width)
    count, names = min(count, table.width - 1), ["index"] + [""] * (table.width - 1)
    if clocks := [column for column, cell in enumerate(table.cells(0)) if ":" in cell and count < column < table.width]:
        names[clocks[0]] = "time"
    return _as_openbci(names, list(range(1, count + 1)), [])


def _brainflow(table: Table) -> Columns | None:
    if table.header is not None or table.width not in BRAINFLOW_BOARDS:
        return None
    stamped, counts = _is_unix_time(table, table.width - 2), _counts(table, 0)
    called_so = table.path.name.casefold().startswith("brainflow")
    if sum((stamped, counts, called_so, table.delimiter == "\t")) < 2:
        return None
    board, count = BRAINFLOW_BOARDS[table.width]
    names = ["index", *[""] * (table.width - 3), "time" if stamped else "", "marker"]
    note = f"{table.width} unnamed columns are taken to be BrainFlow's for a {board}, with {count} channels."
    return _as_openbci(names, list(range(1, count + 1)), [note])
