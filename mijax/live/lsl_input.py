"""An amplifier's stream of the Lab Streaming Layer, as a source."""

import contextlib
import functools
import re
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from threading import Event
from typing import Any

import numpy as np
from mne_lsl.lsl import StreamInlet, local_clock, resolve_streams

from mijax.decoding.given import Given
from mijax.decoding.new_files import Needs, read_as_told
from mijax.errors import InputError
from mijax.live.recordings import Origin, chosen_signals
from mijax.live.sources import Chunk
from mijax.live.stamps import Stamps
from mijax.reading.channels.units import microvolts_per
from mijax.reading.options import MICROVOLTS, ReadOptions
from mijax.reading.recording import Recording, stated_unit
from mijax.text import counted, enumerated
from mijax.trials.trials import same_rate

SEARCH_SECONDS, CONNECT_SECONDS, WAIT_SECONDS, SILENT_SECONDS = 1.0, 5.0, 0.1, 2.0
CLOCK_SECONDS = 5.0  # The offset between the two machines' clocks is taken anew so often.
MOST_MISSING = 2**14  # Lost samples are handed on in chunks of so many at most.
NO_UNITS = ("", "none", "unknown", "n/a", "na")
GONE = (RuntimeError, TimeoutError)  # mne-lsl raises these when a stream ends, and has no public name for the first.


@dataclass(frozen=True)
class Layout:
    """Which of a stream's channels are needed, their names, and the µV of each one's values."""

    positions: list[int]
    names: list[str]
    scales: np.ndarray
    sfreq: float


def _microvolts(unit: str) -> float | None:
    """MNE-LSL writes the power of ten of a volt."""
    return 10.0 ** (int(unit) + 6) if re.fullmatch(r"0|-\d{1,2}", unit) else microvolts_per(unit)


def _layout(info: Any, options: ReadOptions) -> tuple[tuple[Layout, list[str]], list[str]]:
    """It comes with what had to be assumed. The stream is described as a file would be, so the same flags apply."""
    where, count = f"The stream {info.name}", info.n_channels
    if info.dtype == "string" or not (sfreq := options.recorded_sfreq or info.sfreq):
        raise InputError(f"{where} has text or no regular rate, so it holds no EEG. Give the amplifier's with --lsl.")
    described = (info.get_channel_names(), info.get_channel_types(), info.get_channel_units())
    names, types, units = ([x or "" for x in own] if own and len(own) == count else [""] * count for own in described)
    numbered = [name or str(number) for number, name in enumerate(names, 1)]
    recording = Recording(Path(where), numbered, sfreq, 0, lambda positions: np.zeros(0), named=any(names))
    recording.eog = [position for position, kind in enumerate(types) if kind.casefold() == "eog"]
    positions, chosen, _ = chosen_signals(recording, options)
    scales, notes = [_microvolts(units[position].strip()) for position in positions], recording.assumptions
    for position, scale in zip(positions, scales, strict=True):
        if not (scale or options.units or position in recording.eog or units[position].casefold() in NO_UNITS):
            raise InputError(
                f"{where} has the unit {units[position]!r}, which is no voltage. If it is one, give --units."
            )
    if options.units and any(x and not np.isclose(x, MICROVOLTS[options.units]) for x in scales):
        notes.append("--units replaces the unit that the stream states.")
    known = next(filter(None, scales), None)
    others = known if known and not options.units else stated_unit(options, notes)
    layout = Layout(positions, chosen, np.array([(None if options.units else x) or others for x in scales]), sfreq)
    return (layout, notes), notes


class LslSource:
    """Whatever is lost, in a moment or while the stream is away, is handed on as NaN. So time stays true."""

    def __init__(self, name: str, needs: Needs, options: ReadOptions, tell: Callable[[str], None], stop: Event) -> None:
        """It waits for the stream to appear, and raises `KeyboardInterrupt` if it is stopped before."""
        self._name, self._tell = name, tell
        self._described = functools.partial(read_as_told, needs, options)
        self._inlet: Any = None
        self._uid, self._offset, self._offset_taken = "", 0.0, 0.0
        self._latest: float | None = None  # It is the latest sample's time on this machine's clock.
        self._told_rate, self.state = False, "searching"
        if not self._connect():
            others = enumerated(sorted(info.name for info in self._seen), "and")
            tell(f"Waiting for a stream called {name}. So far there is {others or 'none'}.")
        while not self._inlet and not self._connect():
            if stop.is_set():
                raise KeyboardInterrupt
        self.origin, self.state = Origin(None, None, name), "receiving"
        self.like = Given(np.zeros(0), self._layout.names, self._layout.sfreq, None)

    def _connect(self) -> bool:
        """To a stream of that name, unless it is the one at hand."""
        # A search by name would end at the first answer, and so miss a second stream of that name.
        self._seen = resolve_streams(SEARCH_SECONDS)
        found = [info for info in self._seen if info.name == self._name and info.uid != self._uid]
        if len(found) > 1:
            hosts = enumerated(sorted(info.hostname for info in found), "and")
            raise InputError(
                f"--lsl: {len(found)} streams are called {self._name}, on {hosts}. Close or rename the others."
            )
        with contextlib.suppress(*GONE):
            for info in found:
                # LSL's own recovery would not notice that the channels or their unit have changed.
                inlet = StreamInlet(info, recover=False)
                inlet.open_stream(CONNECT_SECONDS)
                full, self._offset = inlet.get_sinfo(CONNECT_SECONDS), inlet.time_correction(CONNECT_SECONDS)
                (layout, notes), assumed, warnings = self._described(functools.partial(_layout, full))
                if self.state != "searching":
                    self._require_as_before(layout)
                for text in [*(f"Note: {x}" for x in (*notes, *assumed)), *(f"Warning: {x}" for x in warnings)]:
                    self._tell(text)
                self._inlet, self._uid, self._layout, self._stamps = inlet, info.uid, layout, Stamps(layout.sfreq)
                return True
        return False

    def _require_as_before(self, layout: Layout) -> None:
        if not same_rate(layout.sfreq, self._layout.sfreq) or layout.names != self._layout.names:
            raise InputError(
                f"The stream {self._name} has come back with {counted(len(layout.names), 'needed channel')} at "
                f"{layout.sfreq:g} Hz, where it had {len(self._layout.names)} at {self._layout.sfreq:g}. Start again."
            )

    def chunks(self, stop: Event) -> Iterator[Chunk]:
        heard = looked = time.perf_counter()
        while True:
            is_last = stop.is_set()
            waiting = self._inlet is not None and self._inlet.samples_available
            values, stamps = self._pulled(0.0 if is_last else WAIT_SECONDS)
            arrived, looked = looked if waiting else time.perf_counter(), time.perf_counter()
            if len(stamps):
                self._change_to("receiving", f"The stream {self._name} is back.")
                heard = looked
                yield from self._with_losses(values, stamps, arrived)
            else:
                yield Chunk(np.zeros((len(self._layout.names), 0)))
            if is_last:
                return
            if not len(stamps) and (self._inlet is None or looked - heard > SILENT_SECONDS):
                self._change_to("away", f"Warning: The stream {self._name} has stopped. Waiting for it to come back.")
                heard = time.perf_counter() if self._connect() else heard
                looked = time.perf_counter()

    def _change_to(self, state: str, text: str) -> None:
        if state != self.state:
            self.state = state
            self._tell(text)

    def _pulled(self, seconds: float) -> tuple[np.ndarray, np.ndarray]:
        """All that is there, as soon as there is one sample. The inlet reuses its arrays, so they are copied."""
        values, stamps, positions = [np.zeros((0, len(self._layout.positions)))], [np.zeros(0)], self._layout.positions
        try:
            sample, stamp = self._inlet.pull_sample(seconds) if self._inlet else (None, None)
            chunk, times = ([sample], [stamp]) if stamp else ((), ())
            while len(times):
                values.append(np.asarray(chunk)[:, positions])
                stamps.append(np.array(times))
                chunk, times = self._inlet.pull_chunk(0.0)
            if stamp and time.perf_counter() > self._offset_taken + CLOCK_SECONDS:
                with contextlib.suppress(TimeoutError):
                    self._offset, self._offset_taken = self._inlet.time_correction(0.0), time.perf_counter()
        except GONE:
            self._inlet, self._uid = None, ""
        return (np.concatenate(values) * self._layout.scales).T, np.concatenate(stamps)

    def _with_losses(self, values: np.ndarray, stamps: np.ndarray, arrived: float) -> Iterator[Chunk]:
        sfreq, has_returned = self._layout.sfreq, self._stamps.latest is None and self._latest is not None
        losses, stamps = self._stamps.losses(stamps), stamps + self._offset
        if has_returned:  # Whatever its stamps say, no window may join the signals from before and after.
            losses[0] = max(round((min(stamps[0], local_clock()) - (self._latest or 0)) * sfreq) - 1, 1)
        self._latest = float(stamps[-1])
        if not self._told_rate and (rate := self._stamps.other_rate()):
            self._told_rate = True
            self._tell(
                f"Warning: The stream states {sfreq:g} Hz, and its time stamps show {rate:.4g} (--recorded-sfreq)."
            )
        starts = sorted({0, *losses})
        for start, end in zip(starts, [*starts[1:], len(stamps)], strict=True):
            if missing := losses.get(start, 0):
                self._tell(f"Warning: {counted(missing, 'sample')} ({missing / sfreq:.3g} s) did not arrive.")
            for left in range(missing, 0, -MOST_MISSING):
                before = np.arange(left, max(left - MOST_MISSING, 0), -1) / sfreq
                yield Chunk(np.full((len(values), len(before)), np.nan), arrived, stamps[start] - before)
            yield Chunk(values[:, start:end], arrived, stamps[start:end])
