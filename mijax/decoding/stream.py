"""Decodes a recording while it is being made."""

import enum
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mijax.decoding.layout import ChannelLayout
from mijax.decoding.watch import Watch
from mijax.errors import InputError
from mijax.reading.cutting import Stretches
from mijax.trials.preparing.preparation import Preparation
from mijax.trials.preparing.running import RunningPreparation
from mijax.trials.trials import sample_count

COMPARED_WINDOWS = 10


class Fate(enum.StrEnum):
    """What became of a window."""

    DECODED = "decoded"
    LOST = "lost"
    """Some of its samples are missing."""
    FAULT = "fault"
    """A channel is dead, or has an amplitude out of range."""
    CALIBRATING = "calibrating"
    """The preparation has yet to learn enough of this person."""
    SKIPPED = "skipped"
    """There was no time for it."""


class Window(NamedTuple):
    """It is the stream's `number`-th, and ends before the sample `end`. Unless it was decoded, its values are NaN."""

    number: int
    end: int
    time: float
    probabilities: np.ndarray
    fate: Fate


class Stream:
    """Takes samples as they come, and gives the probabilities of each window as soon as it is complete.

    `Checkpoint.stream` makes one. Its memory does not grow. A window with a missing sample, a dead channel or an
    amplitude out of range gives NaN, and teaches the alignment nothing.
    """

    def __init__(
        self,
        layout: ChannelLayout,
        predict: Callable[[np.ndarray], np.ndarray],
        watch: Watch,
        preparation: Preparation,
        classes: int,
        sfreq: float,
        step: float,
        gaps: Stretches,
    ) -> None:
        if not 1 / sfreq <= step < math.inf:
            raise InputError(f"The step must be at least one sample, {1 / sfreq:g} s.")
        self._layout, self._predict, self.watch, self._preparation = layout, predict, watch, preparation
        self._gaps = gaps
        self.sfreq, self._stride, self._classes = sfreq, step * sfreq, classes
        self.length, self._running = sample_count(preparation.segment, sfreq), RunningPreparation(preparation)
        self._buffer = np.zeros((0, 0))
        self._seen = self._windows = 0
        # These count the samples that the preparation has learnt from, and mark the last of them.
        self._learnt = self._learnt_until = 0
        self._latest: list[np.ndarray] = []
        self._apart_until, self._fits = 0, True

    def warm_up(self) -> None:
        """Computes now whatever the steps would compute at their first window, or at the first dead channel."""
        preparation, rng = self._preparation, np.random.default_rng(0)
        noise = rng.standard_normal((1, len(preparation.channels) + preparation.reads_eog, self.length))
        noise[:, 0] = 0
        preparation.quick.apply(preparation.cut(noise, self.sfreq, preparation.segment[0]))

    def push(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Takes the next µV, shaped (channel, sample). Gives times (window,) and probabilities (window, class).

        A window ends at its time, in seconds from the stream's first sample. Both are empty if no window has ended.
        """
        windows = list(self.windows(samples))
        probabilities = np.array([window.probabilities for window in windows], np.float32).reshape(-1, self._classes)
        return np.array([window.time for window in windows], float), probabilities

    __call__ = push

    def windows(self, samples: np.ndarray, is_late: Callable[[], bool] = lambda: False) -> Iterator[Window]:
        """As `push`, but it yields each window at once. While it `is_late`, it skips all but the latest."""
        chunk = self._layout.ordered(samples, (2,), may_be_empty=True)
        held = np.concatenate([self._buffer, chunk], 1) if self._buffer.size else chunk
        self._seen += chunk.shape[1]
        first = self._seen - held.shape[1]
        while (end := self._start(self._windows) + self.length) <= self._seen:
            self._windows += 1
            skips = self._start(self._windows) + self.length <= self._seen and is_late()
            found = self._decoded(held[:, end - self.length - first : end - first], end, skips)
            fate, values = (found, np.full(self._classes, np.nan)) if isinstance(found, Fate) else (Fate.DECODED, found)
            yield Window(self._windows - 1, end, end / self.sfreq, values, fate)
        self._buffer = held[:, self._start(self._windows) - first :].astype(np.float64)

    def _start(self, number: int) -> int:
        return round(number * self._stride)

    def _decoded(self, samples: np.ndarray, end: int, skips: bool) -> np.ndarray | Fate:
        """Each window is computed alone, so that the sizes of the chunks change no digit."""
        if self._gaps.touch(end - self.length, end) or not np.isfinite(samples).all():
            return Fate.LOST
        if skips:
            return Fate.SKIPPED
        preparation, samples = self._preparation, np.ascontiguousarray(samples, np.float64)
        if not self.watch.passes(preparation.eeg_of(samples), self.sfreq):
            return Fate.FAULT
        segment = preparation.cut(samples[None], self.sfreq, preparation.segment[0], bad=self._layout.bad)
        before, overlapping = self._running.learnt, end - self._apart_until < self.length
        prepared = self._running.apply(segment, overlapping)
        self._apart_until = self._apart_until if overlapping else end
        if preparation.states and not overlapping:
            self._compare_with_calibration(segment)
        if self._running.learnt > before:
            self._learnt, self._learnt_until = self._learnt + min(end - self._learnt_until, self.length), end
        waiting = self._running.gathering or self._learnt < self._running.fewest_trials * self.length
        return Fate.CALIBRATING if waiting else self._predict(prepared)[0]

    def _compare_with_calibration(self, segment: np.ndarray) -> None:
        """It gathers windows that do not overlap, and judges each full set of them."""
        self._latest.append(segment)
        if len(self._latest) == COMPARED_WINDOWS:
            misfits, self._latest = self._preparation.warnings(np.concatenate(self._latest)), []
            for text in misfits if self._fits else ():
                self.watch.warn(text)
            self._fits = not misfits
