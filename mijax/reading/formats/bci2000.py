"""BCI2000 .dat files: a text header, then each sample's channels and its vector of states."""

import re
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from mijax.errors import InputError
from mijax.machine import require_memory
from mijax.reading.channels.markers import add_first_with_cues, looks_like_marker
from mijax.reading.channels.roles import marker_candidates
from mijax.reading.channels.units import microvolts_per
from mijax.reading.formats.request import Request
from mijax.reading.recording import Event, Recording

TYPES = {"int16": "<i2", "int32": "<i4", "float32": "<f4"}
CUE_STATES = ("StimulusCode", "TargetCode")
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(\D*)")


@dataclass(frozen=True)
class Header:
    length: int
    channels: int
    state_bytes: int
    dtype: np.dtype
    states: dict[str, tuple[int, int]]  # Each state has a first bit and a number of bits.
    parameters: dict[str, list[str]]


def _header(path: Path) -> Header:
    with path.open("rb") as file:
        first = dict(re.findall(r"(\w+)=\s*(\S+)", file.readline(1000).decode("latin1").lower()))
        length, channels, state_bytes = (int(first[name]) for name in ("headerlen", "sourcech", "statevectorlen"))
        size = path.stat().st_size
        if not (file.tell() <= length < size and 0 < channels < size and 0 <= state_bytes < size):
            raise ValueError("its header's lengths do not fit the file")
        lines = file.read(length - file.tell()).decode("latin1").splitlines()
    if first.setdefault("dataformat", "int16") not in TYPES:
        raise InputError(f"{path} has the data format {first['dataformat']}, and mijax reads {', '.join(TYPES)}.")
    states, parameters = {}, {}
    for line in lines:
        if match := re.fullmatch(r"(\w+) +(\d+) +\S+ +(\d+) +(\d+)\s*", line):
            states[match[1]] = (8 * int(match[3]) + int(match[4]), int(match[2]))
        elif match := re.match(r"\S+ +\S+ +(\w+)=(.*)", line):
            parameters[match[1]] = match[2].split("//")[0].split()
    return Header(length, channels, state_bytes, np.dtype(TYPES[first["dataformat"]]), states, parameters)


def _items(header: Header, name: str) -> list[str]:
    """A list begins with its length or, in braces, its labels."""
    words = header.parameters.get(name) or ["0"]
    count, start = (words.index("}") - 1, words.index("}") + 1) if words[0] == "{" else (int(words[0]), 1)
    return ["" if word == "%" else unquote(word, "latin1") for word in words[start : start + count]]


def _quantity(word: str) -> tuple[float, str]:
    match = _QUANTITY.fullmatch(word)
    if match is None or not np.isfinite(float(match[1])):
        raise ValueError(f"{word!r} in its header is not a number")
    return float(match[1]), match[2]


def _calibration(header: Header) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's offset in counts, and its µV per count."""
    offsets = [_quantity(word)[0] for word in _items(header, "SourceChOffset")]
    gains = [
        value * (microvolts_per(unit or "uV") or np.nan)
        for value, unit in map(_quantity, _items(header, "SourceChGain"))
    ]
    if min(len(offsets), len(gains)) < header.channels or not np.isfinite(gains).all():
        raise ValueError("it lacks an offset or a gain in volts for some channel")
    return np.array(offsets), np.array(gains)


def _state(vectors: np.ndarray, first_bit: int, bits: int) -> np.ndarray:
    if not 0 < bits <= 32 or first_bit + bits > 8 * vectors.shape[1]:
        raise ValueError("a state lies outside its state vector")
    covering = vectors[:, first_bit // 8 : (first_bit + bits + 7) // 8].astype(np.int64)
    return (covering << 8 * np.arange(covering.shape[1])).sum(1) >> first_bit % 8 & (1 << bits) - 1


def read(request: Request) -> list[Recording]:
    path, options, header = request.path, request.options, _header(request.path)
    require_memory(2 * path.stat().st_size, f"Reading {path}", "Record shorter runs.")
    layout = np.dtype([("signal", header.dtype, (header.channels,)), ("states", "u1", (header.state_bytes,))])
    count, rest = divmod(path.stat().st_size - header.length, layout.itemsize)
    sfreq, unit = _quantity(header.parameters["SamplingRate"][0])
    if not count or not 1 <= sfreq <= 1e6 or unit.lower() not in ("", "hz", "khz"):
        raise ValueError("it has no samples, or no sampling rate")
    samples, (offsets, gains) = np.fromfile(path, layout, count, offset=header.length), _calibration(header)
    names = _items(header, "ChannelNames")[: header.channels]
    named = len(names) == header.channels and all(names)
    recording = Recording(
        path,
        names if named else [str(number + 1) for number in range(header.channels)],
        sfreq * (1000 if unit.lower() == "khz" else 1),
        count,
        lambda positions: ((samples["signal"][:, positions] - offsets[positions]) * gains[positions]).T,
        named=named,
        unit=1.0,
    )
    if rest:
        recording.warnings.append(f"{path} may be cut short: it ends within a sample.")
    states = {name: place for name, place in header.states.items() if place[1] <= 32}

    def state(name: str) -> np.ndarray:
        return _state(samples["states"], *states[name])

    cues = [name for name in CUE_STATES if name in states]
    if options.marker_column:
        cues = [list(states)[marker_candidates(list(states), options.marker_column, path)[0]]]
    add_first_with_cues(recording, {name: state(name).copy for name in cues}, options)
    if not recording.events:
        recording.text_columns = [name for name in states if looks_like_marker(state(name))]
    if "StimulusType" in states and not options.marker_column and (targets := state("StimulusType")).any():
        recording.events = [
            Event(e.sample, f"{e.code}/{'target' if targets[e.sample] else 'nontarget'}") for e in recording.events
        ]
    if "Running" in states:
        running = state("Running") > 0
        resumed = np.flatnonzero(np.diff(running, prepend=False) & running)[1:]
        recording.gaps += [(sample, sample) for sample in resumed.tolist()]
    return [recording]
