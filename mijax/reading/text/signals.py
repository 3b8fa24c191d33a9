"""Signals as text: a row per sample, a column per channel. OpenViBE's, Muse's and Emotiv's files are of this kind."""

import re
from functools import partial

import numpy as np

from mijax.errors import InputError
from mijax.reading.channels import roles
from mijax.reading.channels.markers import add_first_with_cues, codes_in, looks_like_marker
from mijax.reading.channels.timing import PLAUSIBLE_RATES, USUAL_RATES, Clock, mark_breaks, read_clock
from mijax.reading.channels.units import stated_units
from mijax.reading.formats.request import Request
from mijax.reading.recording import Event, Recording, Unusable, stated_rate
from mijax.reading.text.delimited import Table, read_table
from mijax.reading.text.headsets import Columns, headset_columns
from mijax.reading.text.rows import account_for_rows, repeated_rows, without_rows
from mijax.trials.names import is_electrode

MIN_ROWS = 20
_STATED_RATE = re.compile(r"(?i)sampl(?:e|ing)[ _]?(?:rate|frequency)\W+(?:eeg_)?(\d+(?:\.\d+)?)|time:(\d+)hz")


def read(request: Request) -> list[Recording]:
    table, options = read_table(request.path), request.options
    if len(table.rows) < MIN_ROWS:
        raise Unusable(f"{request.path} is not a recording: it has fewer than {MIN_ROWS} rows of numbers.")
    columns = headset_columns(table) or _plain_columns(request, table)
    names, notes = columns.names, columns.notes + table.notes
    markers = roles.marker_candidates(names, options.marker_column, request.path)
    signal = [column for column in columns.signals if column not in markers]
    if not signal:
        raise Unusable(f"{request.path} is not a recording: none of its columns holds a signal.")
    first = {role: next(iter(roles.with_role(names, role)), None) for role in ("time", "counter", "trial")}

    def numbers(column: int) -> np.ndarray | None:
        return table.numbers([column])[:, 0] if table.holds_numbers(column) else None

    numbered = first["counter"] is not None and table.holds_numbers(first["counter"])
    repeated = np.zeros(len(table.rows), bool) if numbered else repeated_rows(table, signal)
    repeated_lines = np.array(table.line_numbers)[repeated]
    if len(repeated_lines):
        without_rows(table, repeated)
    clock = None if first["time"] is None else _clock(table, first["time"], names[first["time"]])
    sfreq = _rate(request, table, columns, clock, notes)
    channels = [names[column] for column in signal]
    unit, scales = stated_units(
        [_written_unit(name) for name in channels], options, notes, 1.0 if columns.rates else None
    )

    def read_columns(positions: list[int]) -> np.ndarray:
        return (table.numbers([signal[position] for position in positions]) * scales[positions]).T

    recording = Recording(request.path, channels, sfreq, len(table.rows), read_columns, unit=unit, assumptions=notes)
    recording.named, recording.dataset = columns.named, columns.dataset
    recording.sensors = [position for position, name in enumerate(channels) if roles.role_of(name)]
    recording.text_columns = [
        name for c, name in enumerate(names) if not table.holds_numbers(c) and name and not roles.role_of(name)
    ]
    mark_breaks(recording, names, numbers, clock)
    account_for_rows(recording, table, repeated_lines, timed=bool(clock) or len(recording.timeline.firsts) > 1)
    if clock and not options.recorded_sfreq:
        _warn_of_rate(recording, clock)
    if not options.marker_column and clock and (events := _openvibe_events(table, recording)) is not None:
        recording.events = events
    else:
        trials = None if first["trial"] is None else table.texts(first["trial"])
        add_first_with_cues(recording, {names[c]: partial(table.codes, c) for c in markers}, options, trials)
    return [recording]


def _plain_columns(request: Request, table: Table) -> Columns:
    options, notes = request.options, []
    names = list(table.header or map(str, range(1, table.width + 1)))
    timed_cues = roles.with_role(names, "time") and roles.with_role(names, "marker")
    if not (any(map(is_electrode, names)) or options.channels or options.channel_names or timed_cues):
        found = f"its columns are {', '.join(names[:12])}" if table.header else "it has no header"
        raise Unusable(f"{request.path} names no electrode: {found}. If it is a recording, give --channel-names.")
    names[0] = names[0] or "index"
    signals = [
        column
        for column, name in enumerate(names)
        if name and roles.role_of(name) in (None, "sensor") and (table.holds_numbers(column) or is_electrode(name))
    ]
    if table.header is None:
        last = signals[-1] if len(options.channel_names or options.channels or ()) == len(signals) - 1 else None
    else:
        last = next((c for c, name in enumerate(names) if not name and looks_like_marker(table.texts(c))), None)
    if last is not None and not options.marker_column and not roles.with_role(names, "marker"):
        names[last] = "trigger"
        notes.append(f"Column {last + 1}, which has no name, is taken to be the trigger (--marker-column).")
    return Columns(names, signals, named=table.header is not None, notes=notes)


def _clock(table: Table, column: int, name: str) -> Clock | None:
    """Stamps count seconds, or where only that gives a rate of EEG, milliseconds or microseconds."""
    stamps = table.times(column)
    for unit in (1e-3,) if roles.squeezed(name).endswith("ms") else (1.0, 1e-3, 1e-6):
        clock = read_clock(stamps * unit)
        if clock and PLAUSIBLE_RATES[0] <= 1 / clock.period <= PLAUSIBLE_RATES[1]:
            may_count_samples = not roles.squeezed(name).endswith("ms") and np.isclose(clock.period, unit)
            return None if may_count_samples else clock
    return None


def _rate(request: Request, table: Table, columns: Columns, clock: Clock | None, notes: list[str]) -> float:
    """What the file states, else what its stamps show, else what the user says, else the headset's usual rate."""
    options, stated = request.options, _STATED_RATE.search("\n".join([*table.preamble, *columns.names]))
    if stated and (rate := float(stated[1] or stated[2])) > 0:
        return rate
    if clock:
        # Stamps of arrival run a little off, so a headset's own rates come first.
        rate = next((rate for rate in columns.rates if abs(clock.sfreq / rate - 1) < 0.05), clock.sfreq)
        if not options.recorded_sfreq:
            notes.append(f"The rate is {rate:g} Hz, going by the time column (--recorded-sfreq).")
        return rate
    if columns.rates or options.sfreq or options.recorded_sfreq:
        return stated_rate(options, next(iter(columns.rates), 0), notes)
    cause = (
        "has a time column that gives no rate"
        if roles.with_role(columns.names, "time")
        else "does not state its sampling rate"
    )
    raise InputError(f"{request.path} {cause}. Give the rate with --sfreq.")


def _written_unit(name: str) -> str:
    """Reads the unit from a column's name, as in `C3 (mV)`."""
    match = re.search(r"[(\[](\w+)[)\]]", name)
    return match[1] if match else ""


def _warn_of_rate(recording: Recording, clock: Clock) -> None:
    if abs(clock.sfreq / recording.sfreq - 1) > 0.05 + clock.uncertainty:
        recording.warnings.append(
            f"{recording.path}: the rate is {recording.sfreq:g} Hz as stated, though the time stamps show "
            f"{clock.sfreq:g} (--recorded-sfreq)."
        )
    elif recording.sfreq not in USUAL_RATES and clock.jitter > clock.period:
        recording.warnings.append(
            f"{recording.path}: its time stamps are those of arrival, and show the unusual rate of {recording.sfreq:g} "
            "Hz. Samples may have been lost or repeated. If the device has another rate, give --recorded-sfreq."
        )
    elif (lost := sum(x for x in clock.jumps.values() if 0 < x < 1) * recording.sfreq) > recording.samples / 100:
        recording.warnings.append(f"{recording.path}: by its time stamps, about {lost:,.0f} samples were lost.")


def _openvibe_events(table: Table, recording: Recording) -> list[Event] | None:
    """Each has a date of its own, which is more exact than its row."""
    ids, dates = table.find(["event id"]), table.find(["event date"])
    if ids is None or dates is None:
        return None
    events, cells = [], zip(table.texts(ids).tolist(), table.texts(dates).tolist(), strict=True)
    for row, (codes, times) in ((row, cell) for row, cell in enumerate(cells) if cell[0]):
        try:
            for code, seconds in zip(codes_in(codes), times.replace(",", ".").split(":"), strict=True):
                events.append(recording.event_at(float(seconds) - recording.timeline.start, code))
        except ValueError:
            line = table.line_numbers[row]
            raise InputError(
                f"{table.path}, line {line}: the events {codes!r} need a date each, not {times!r}."
            ) from None
    return events
