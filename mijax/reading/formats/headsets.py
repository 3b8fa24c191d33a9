"""The text files of Unicorn Recorder, the OpenBCI GUI and BrainFlow. Each reader returns None for other tables."""

import re

import numpy as np

from mijax.reading.formats.request import Request
from mijax.reading.recording import Recording, reader_of, stated_rate, trigger_events
from mijax.reading.text.delimited import Table, column_key, is_number

TRIGGER_COLUMNS = (
    "trig",
    "trigger",
    "status",
    "marker channel",
    "marker",
    "markers",
    "stim",
    "event",
    "label",
    "class",
)
UNICORN_CHANNELS = ["Fz", "C3", "Cz", "C4", "Pz", "PO7", "Oz", "PO8"]
UNICORN_SFREQ = 250.0
UNICORN_LAYOUTS = {17: (15, 16, None), 18: (15, 16, 17), 19: (14, 16, 18)}  # width → counter, validity, trigger
OPENBCI_RATES = {4: 200.0, 8: 250.0, 16: 125.0}  # by channel count: Ganglion, Cyton, Daisy
BRAINFLOW_CHANNELS = {15: 4, 24: 8, 32: 16}  # by width


def from_columns(
    request: Request,
    table: Table,
    columns: list[int],
    names: list[str],
    sfreq: float,
    trigger: int | None,
    scale: float = 1,
) -> Recording:
    signals = table.numbers(columns).T
    recording = Recording(request.path, names, sfreq, signals.shape[1], reader_of(signals, scale), named=False)
    if trigger is not None:
        codes = table.texts(trigger)
        numeric = all(is_number(code) for code in np.unique(codes) if code)
        recording.events = trigger_events(np.nan_to_num(table.numbers([trigger])[:, 0]) if numeric else codes)
    return recording


def _counts_up(table: Table, column: int) -> bool:
    """Whether a column counts samples. It may wrap, or skip lost ones."""
    return bool((np.diff(table.numbers([column])[:, 0]) == 1).mean() > 0.9)


def read_unicorn(request: Request, table: Table) -> Recording | None:
    notes: list[str] = []
    if table.header is not None:
        keys = [column_key(name).replace(" ", "") for name in table.header]
        names = [f"eeg{number}" for number in range(1, 9)]
        if not set(names) <= set(keys) or "eeg9" in keys:
            return None
        columns, trigger = [keys.index(name) for name in names], table.find(TRIGGER_COLUMNS)
        counter, validity = table.find(("cnt", "counter")), table.find(("valid", "validation indicator"))
    else:
        columns, (counter, validity, trigger) = list(range(8)), UNICORN_LAYOUTS.get(table.width, (None, None, None))
        if table.width == 18 and _counts_up(table, 14):  # the current layout, less its trigger
            counter, trigger = 14, None
        if counter is None or not _counts_up(table, counter):
            if not request.path.name.casefold().startswith("unicorn") or table.width < 8:
                return None
            last = table.numbers([table.width - 1])[:, 0]  # some groups of columns were switched off
            idle_code = table.width > 8 and (last % 1 == 0).all() and (last == 0).mean() > 0.25
            counter, validity, trigger = None, None, table.width - 1 if idle_code else None
        notes.append(f"Without a header, {table.width} columns are taken to be Unicorn Recorder's, the EEG first.")
    sfreq = stated_rate(request.options, UNICORN_SFREQ, notes)
    recording = from_columns(request, table, columns, list(UNICORN_CHANNELS), sfreq, trigger)
    if validity is not None:
        edges = np.flatnonzero(np.diff(table.numbers([validity])[:, 0] == 0, prepend=False, append=False))
        recording.gaps += [(int(start), int(stop)) for start, stop in edges.reshape(-1, 2)]
    if counter is not None:
        jumps = np.flatnonzero(np.diff(table.numbers([counter])[:, 0]) > 1) + 1
        recording.gaps += [(int(row), int(row)) for row in jumps]
    recording.dataset, recording.assumptions = "unicorn", notes
    return recording


def _numbered(count: int) -> list[str]:
    return [f"EXG{number}" for number in range(count)]


def read_openbci(request: Request, table: Table) -> Recording | None:
    preamble, keys = "\n".join(table.preamble), list(map(column_key, table.header or ()))
    columns = [column for column, key in enumerate(keys) if key.startswith("exg channel")]
    if not columns and "%openbci" not in preamble.casefold():
        return None
    if not columns:  # up to v4: an index, the channels, three auxiliaries and clocks
        stated = re.search(r"(?i)Number of channels\s*=\s*(\d+)", preamble)
        count = int(stated[1]) if stated else max(n for n in (0, *OPENBCI_RATES) if n == 0 or n + 4 <= table.width)
        columns = list(range(1, count + 1))
    notes: list[str] = []
    rate = re.search(r"(?i)Sample Rate\s*=\s*(\d+(?:\.\d+)?)", preamble)
    sfreq = float(rate[1]) if rate else stated_rate(request.options, OPENBCI_RATES.get(len(columns), 250.0), notes)
    recording = from_columns(request, table, columns, _numbered(len(columns)), sfreq, table.find(TRIGGER_COLUMNS))
    recording.assumptions = notes
    return recording


def read_brainflow(request: Request, table: Table) -> Recording | None:
    count = BRAINFLOW_CHANNELS.get(table.width)
    if count is None or table.header is not None or table.delimiter != "\t":
        return None
    if not (request.path.name.casefold().startswith("brainflow") or _counts_up(table, 0)):
        return None
    notes = [f"{table.width} unnamed columns are taken to be BrainFlow's: an index, {count} channels, a marker last."]
    sfreq = stated_rate(request.options, OPENBCI_RATES[count], notes)
    recording = from_columns(request, table, list(range(1, count + 1)), _numbered(count), sfreq, table.width - 1)
    recording.assumptions = notes
    return recording
