"""Decodes a recording while it is being made."""

import math
from collections.abc import Callable

import numpy as np

from mijax.decoding.layout import ChannelLayout
from mijax.decoding.watch import Watch
from mijax.errors import InputError
from mijax.trials.preparing.preparation import Preparation
from mijax.trials.preparing.running import RunningPreparation
from mijax.trials.trials import sample_count

COMPARED_WINDOWS = 10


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
    ) -> None:
        if not 1 / sfreq <= step < math.inf:
            raise InputError(f"The step must be at least one sample, {1 / sfreq:g} s.")
        self._layout, self._predict, self._watch, self._preparation = layout, predict, watch, preparation
        self._sfreq, self._stride, self._classes = sfreq, step * sfreq, classes
        self._length, self._running = sample_count(preparation.segment, sfreq), RunningPreparation(preparation)
        self._buffer = np.zeros((0, 0))
        self._seen = self._windows = 0
        # These count the samples that the preparation has learnt from, and mark the last of them.
        self._learnt = self._learnt_until = 0
        self._latest: list[np.ndarray] = []
        self._apart_until, self._fits = 0, True

    def warm_up(self) -> None:
        """Computes now whatever the steps would compute at their first window, or at the first dead channel."""
        preparation, rng = self._preparation, np.random.default_rng(0)
        noise = rng.standard_normal((1, len(preparation.channels) + preparation.reads_eog, self._length))
        noise[:, 0] = 0
        preparation.quick.apply(preparation.cut(noise, self._sfreq, preparation.segment[0]))

    def push(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Takes the next µV, shaped (channel, sample). Gives times (window,) and probabilities (window, class).

        A window ends at its time, in seconds from the stream's first sample. Both are empty if no window has ended.
        """
        chunk = self._layout.ordered(samples, (2,), may_be_empty=True)
        held = np.concatenate([self._buffer, chunk], 1) if self._buffer.size else chunk
        self._seen += chunk.shape[1]
        first, ends, rows = self._seen - held.shape[1], [], []
        while (end := self._next_start() + self._length) <= self._seen:
            ends.append(end)
            rows.append(self._window(held[:, end - self._length - first : end - first], end))
            self._windows += 1
        self._buffer = held[:, self._next_start() - first :].astype(np.float64)
        return np.array(ends, float) / self._sfreq, np.array(rows, np.float32).reshape(-1, self._classes)

    __call__ = push

    def _next_start(self) -> int:
        return round(self._windows * self._stride)

    def _window(self, samples: np.ndarray, end: int) -> np.ndarray:
        """Each window is computed alone, so that the sizes of the chunks change no digit."""
        preparation, unknown = self._preparation, np.full(self._classes, np.nan)
        samples = np.ascontiguousarray(samples, np.float64)
        if not np.isfinite(samples).all() or not self._watch.passes(preparation.eeg_of(samples), self._sfreq):
            return unknown
        segment = preparation.cut(samples[None], self._sfreq, preparation.segment[0], bad=self._layout.bad)
        before, overlapping = self._running.learnt, end - self._apart_until < self._length
        prepared = self._running.apply(segment, overlapping)
        self._apart_until = self._apart_until if overlapping else end
        if preparation.states and not overlapping:
            self._compare_with_calibration(segment)
        if self._running.learnt > before:
            self._learnt, self._learnt_until = self._learnt + min(end - self._learnt_until, self._length), end
        waiting = self._running.gathering or self._learnt < self._running.fewest_trials * self._length
        return unknown if waiting else self._predict(prepared)[0]

    def _compare_with_calibration(self, segment: np.ndarray) -> None:
        """It gathers windows that do not overlap, and judges each full set of them."""
        self._latest.append(segment)
        if len(self._latest) == COMPARED_WINDOWS:
            misfits, self._latest = self._preparation.warnings(np.concatenate(self._latest)), []
            for text in misfits if self._fits else ():
                self._watch.warn(text)
            self._fits = not misfits
