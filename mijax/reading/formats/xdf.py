"""XDF, as LabRecorder writes it: streams with clocks of their own, which pyxdf brings together."""

import contextlib
import gzip
import logging
import logging.handlers
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyxdf

from mijax.errors import InputError
from mijax.machine import require_memory
from mijax.reading.channels import roles
from mijax.reading.channels.markers import add_first_with_cues
from mijax.reading.channels.timing import PLAUSIBLE_RATES, Clock, mark_breaks, read_clock
from mijax.reading.channels.units import stated_units
from mijax.reading.formats.request import Request
from mijax.reading.recording import IN_A_BREAK, Event, Recording, Unusable, code_text, reader_of

Stream = dict[str, Any]
RATE_TOLERANCE = 0.02
OTHER_CLOCK_SECONDS = 60.0


def _field(node: Any, *path: str) -> Any:
    """pyxdf wraps every XML element in a list."""
    for name in path:
        node = (node.get(name) or [None])[0] if isinstance(node, dict) else None
    return node or ""


def _name(stream: Stream) -> str:
    return _field(stream["info"], "name")


def _listed(streams: list[Stream]) -> str:
    return ", ".join(f"{_name(stream)} (number {stream['info']['stream_id']})" for stream in streams) or "none"


def _rate(stream: Stream) -> float:
    return float(_field(stream["info"], "nominal_srate") or 0)


def _of_markers(stream: Stream) -> bool:
    return roles.role_of(_field(stream["info"], "type")) == "marker"


def _is_signal(stream: Stream) -> bool:
    return _field(stream["info"], "channel_format") != "string" and _rate(stream) > 0 and not _of_markers(stream)


@contextlib.contextmanager
def _complaints() -> Iterator[list[logging.LogRecord]]:
    """pyxdf logs the damage that it skips."""
    logger, handler = logging.getLogger("pyxdf"), logging.handlers.BufferingHandler(10**6)
    handler.setLevel(logging.ERROR)
    propagated, logger.propagate = logger.propagate, False
    logger.addHandler(handler)
    try:
        yield handler.buffer
    finally:
        logger.removeHandler(handler)
        logger.propagate = propagated


def _chosen(request: Request, streams: list[Stream]) -> tuple[Stream, list[Stream]]:
    """The EEG stream and the marker streams. --stream may name either."""
    named = []
    for name in request.options.stream or ():
        found = [s for s in streams if name.casefold() in (_name(s).casefold(), str(s["info"]["stream_id"]))]
        if not found:
            raise Unusable(f"--stream: {request.path} has no stream {name!r} with samples. It has {_listed(streams)}.")
        named += found
    signals = list(filter(_is_signal, streams))
    eeg = [stream for stream in signals if _field(stream["info"], "type").casefold() in ("eeg", "exg")]
    signals = list(filter(_is_signal, named)) or eeg or [s for s in signals if _rate(s) >= PLAUSIBLE_RATES[0]]
    if not signals:
        raise Unusable(f"{request.path} has no EEG stream with samples. Those with any: {_listed(streams)}.")
    if len(signals) > 1:
        raise InputError(f"{request.path} has several signals: {_listed(signals)}. Give --stream a name or a number.")
    return signals[0], [s for s in named if not _is_signal(s)] or [s for s in streams if not _is_signal(s)]


def read(request: Request) -> list[Recording]:
    path, options, packed = request.path, request.options, request.kind == "xdfz"
    require_memory((12 if packed else 4) * path.stat().st_size, f"Reading {path}", "Record shorter blocks.")
    with _complaints() as damage, (gzip.open if packed else open)(path, "rb") as file:
        # pyxdf's own dejittering would smear a loss of less than 500 samples over the whole recording.
        streams = pyxdf.load_xdf(file, dejitter_timestamps=False)[0]
    stream, markers = _chosen(request, [stream for stream in streams if len(stream["time_stamps"])])
    clock, sfreq = read_clock(stream["time_stamps"]), _rate(stream)
    recording = _signals(request, stream, sfreq)
    if damage:
        recording.warnings.append(f"{path} is damaged or cut short, and only its sound parts were read.")
    if clock and abs(clock.sfreq / sfreq - 1) > RATE_TOLERANCE + clock.uncertainty and not options.recorded_sfreq:
        recording.warnings.append(
            f"{path} states {sfreq:g} Hz, which is used, but its time stamps show {clock.sfreq:g} (--recorded-sfreq)."
        )
    names, values = recording.channels, stream["time_series"]
    mark_breaks(recording, names, lambda column: values[:, column], clock)
    resets = [start for start, _ in stream["info"]["clock_segments"][1:]]
    recording.gaps += [(start, start) for start in resets]
    if options.marker_column and (
        own := [s for s in markers if _name(s).casefold() == options.marker_column.casefold()]
    ):
        markers = own
    else:
        channels = roles.marker_candidates(names, options.marker_column, path)
        recording.auxiliary += channels
        add_first_with_cues(recording, {names[c]: values[:, c].copy for c in channels}, options)
        markers = [] if options.marker_column else markers
    times = _smoothed(stream["time_stamps"], clock, resets)
    apart = [marker for marker in markers if _on_another_clock(marker, times)]
    for marker in (marker for marker in markers if not any(marker is other for other in apart)):
        recording.events += _events(marker, times, sfreq)
    if apart:
        problem = (
            f"{path}: the time stamps of {_listed(apart)} are on another clock than those of {_name(stream)}, "
            f"{abs(apart[0]['time_stamps'][0] - times[0]):,.0f} s away, so those markers cannot be placed."
        )
        if not recording.events:
            raise InputError(
                f"{problem} Have both programs stamp with LSL's clock, or shift the stamps and export them."
            )
        recording.warnings.append(problem)
    return [recording]


def _on_another_clock(markers: Stream, times: np.ndarray) -> bool:
    stamps = markers["time_stamps"]
    return max(stamps.min() - times.max(), times.min() - stamps.max()) > OTHER_CLOCK_SECONDS


def _signals(request: Request, stream: Stream, sfreq: float) -> Recording:
    values = np.asarray(stream["time_series"]).T
    channels = _field(stream["info"], "desc", "channels")
    described = channels.get("channel", []) if isinstance(channels, dict) else []
    described = described if len(described) == len(values) else [{}] * len(values)
    names = [_field(channel, "label") or str(number) for number, channel in enumerate(described, 1)]
    recording = Recording(request.path, names, sfreq, values.shape[1], reader_of(values))
    recording.named = any(_field(channel, "label") for channel in described)
    types = [_field(channel, "type").casefold() for channel in described]
    recording.eog = [position for position, kind in enumerate(types) if kind == "eog"]
    recording.sensors = [
        position
        for position, (name, kind) in enumerate(zip(names, types, strict=True))
        if roles.role_of(name) or ("eeg" in types and kind not in ("eeg", "eog"))
    ]
    units = [_field(channel, "unit") for channel in described]
    recording.unit, scales = stated_units(units, request.options, recording.assumptions)
    recording.read = lambda positions: values[positions] * scales[positions, None]
    return recording


def _smoothed(stamps: np.ndarray, clock: Clock | None, resets: list[int]) -> np.ndarray:
    """A straight line through each stretch between breaks."""
    lines = []
    for stretch in np.split(stamps, sorted({*(clock.jumps if clock else ()), *resets})):
        steps = np.arange(len(stretch))
        lines.append(np.polynomial.Polynomial.fit(steps, stretch, 1)(steps) if len(stretch) > 2 else stretch)
    return np.concatenate(lines)


def _events(stream: Stream, times: np.ndarray, sfreq: float) -> list[Event]:
    """Each marker at the sample that is nearest in time."""
    order = np.argsort(times, kind="stable")
    in_order, events = times[order], []
    stamps, series = stream["time_stamps"], stream["time_series"]
    if isinstance(series, np.ndarray) and len(stamps) > 2 and 0 < _rate(stream) * np.median(np.diff(stamps)) < 1.5:
        # The stream is sampled like a trigger channel, so a code begins where it changes.
        begins = np.append(True, (series[1:] != series[:-1]).any(1)) & series.any(1)
        stamps, series = stamps[begins], series[begins]
    for stamp, values in zip(stamps, series, strict=True):
        after = int(np.searchsorted(in_order, stamp))
        sample = int(min(order[max(after - 1, 0) : after + 1], key=lambda near: abs(times[near] - stamp)))
        problem = None if abs(times[sample] - stamp) < 1.5 / sfreq else IN_A_BREAK
        if code := "/".join(filter(None, map(code_text, values))):
            events.append(Event(sample, code, origin=_name(stream), problem=problem))
    return events
