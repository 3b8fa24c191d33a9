"""A checkpoint in use: raw samples → class probabilities."""

import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from mijax.data.checks import require_finite
from mijax.data.names import channel_positions
from mijax.data.trials import Trials, centred, resample, segment_slice
from mijax.engine.extraction import in_chunks
from mijax.engine.network import Network
from mijax.errors import InputError
from mijax.features.scaling import apply_scaling
from mijax.methods import method_named
from mijax.methods.recipe import Cell
from mijax.ops.tuning import Tuning, tuned
from mijax.study.checkpoint import ARRAYS, read_arrays, read_record

BATCH = 32


class Checkpoint:
    """A trained model with all that prediction needs. `load_checkpoint` makes one.

    Attributes:
        classes: The class of each column of the probabilities.
        channels: The channels that it reads, in order.
        sfreq: The rate that it works at, in Hz.
        segment: The seconds after the cue that it reads.
        trained_on: The subjects that it learnt from.
        simulated: Whether they were the simulator's.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._record = read_record(path)
        self._arrays = read_arrays(path, self._record)
        self._cell = Cell.from_json(self._record["cell"])
        self._method = method_named(self._cell.method)
        data = self._record["data"]
        self.classes: tuple[str, ...] = tuple(data["classes"])
        self.channels: tuple[str, ...] = tuple(data["channels"])
        self.sfreq: float = data["sfreq"]
        self.segment: tuple[float, float] = self._cell.segment
        self.trained_on: tuple[str, ...] = tuple(self._record["split"]["training"])
        self.simulated: bool = data["kind"] == "simulated"
        self._samples = self._cell.samples(self.sfreq)

    def predict(
        self,
        signals: Trials | np.ndarray,
        *,
        channels: Sequence[str] | None = None,
        sfreq: float | None = None,
        tmin: float | None = None,
    ) -> np.ndarray:
        """Probabilities (trial, class) for `Trials` or for µV shaped (trial, channel, sample).

        One trial shaped (channel, sample) gives (class,). An array has the checkpoint's own `channels` and `sfreq`
        unless they are given. It starts at `tmin`: by default the cue or, if it is just as long, the segment's start.
        """
        if isinstance(signals, Trials):
            trials = signals.pick(self.channels)
            require_finite(trials)
            return self._probabilities(self._segments(trials.signals, trials.sfreq, trials.tmin))
        array, sfreq = self._ordered(signals, channels, (2, 3)), sfreq or self.sfreq
        if tmin is None:
            tmin = self.segment[0] if array.shape[-1] == self._cell.samples(sfreq) else 0.0
        segments = self._segments(array if array.ndim == 3 else array[None], sfreq, tmin)
        if not np.isfinite(segments).all():
            raise InputError("The signals have NaN or infinite samples. Remove or repair those trials.")
        probabilities = self._probabilities(segments)
        return probabilities if array.ndim == 3 else probabilities[0]

    def predict_sliding(
        self,
        signals: np.ndarray,
        *,
        step: float = 0.25,
        channels: Sequence[str] | None = None,
        sfreq: float | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Times (window,) and probabilities (window, class) along a continuous recording (channel, sample).

        A window is as long as the segment and ends at its time, in seconds from the first sample: no later sample
        has any effect. A window with a missing sample gives NaN.
        """
        array, sfreq = self._ordered(signals, channels, (2,)), sfreq or self.sfreq
        length = self._cell.samples(sfreq)
        if not 1 / sfreq <= step < np.inf:
            raise InputError(f"The step must be at least one sample, {1 / sfreq:g} s.")
        if array.shape[1] < length:
            raise InputError(
                f"The recording lasts {array.shape[1] / sfreq:g} s, and one window needs {length / sfreq:g} s."
            )
        starts = np.round(np.arange(0, array.shape[1] - length + 0.5, step * sfreq)).astype(int)
        windows = np.lib.stride_tricks.sliding_window_view(array, length, 1).swapaxes(0, 1)
        chunks = (windows[starts[at : at + 8 * BATCH]] for at in range(0, len(starts), 8 * BATCH))
        parts = [self._probabilities(self._segments(chunk, sfreq, self.segment[0]), BATCH) for chunk in chunks]
        probabilities, missing = np.concatenate(parts), np.append(0, np.cumsum(~np.isfinite(array).all(0)))
        probabilities[missing[starts + length] > missing[starts]] = np.nan  # max pooling may swallow a NaN
        return (starts + length) / sfreq, probabilities

    def _ordered(self, signals: Any, channels: Sequence[str] | None, ranks: tuple[int, ...]) -> np.ndarray:
        array, names = np.asarray(signals), self.channels if channels is None else list(channels)
        if array.ndim not in ranks or array.shape[-2] != len(names) or not array.size or array.dtype.kind not in "fiu":
            raise InputError(
                f"The signals are shaped {array.shape}, and must be numbers shaped {'(trial, ' if 3 in ranks else '('}"
                f"channel, sample) with the channels {', '.join(names)}. Name any others with `channels`."
            )
        return array if channels is None else array[..., channel_positions(names, self.channels, "The recording"), :]

    def _segments(self, signals: np.ndarray, sfreq: float, tmin: float) -> np.ndarray:
        """As a study prepares them: resampled, cut, and centred."""
        segment_slice(self.segment, sfreq, tmin, signals.shape[2], "The checkpoint reads that segment.")
        signals = resample(signals, sfreq, self.sfreq)
        start = round((self.segment[0] - tmin) * self.sfreq)
        if (short := start + self._samples - signals.shape[2]) > 0:  # by rounding alone
            signals = np.pad(signals, ((0, 0), (0, 0), (0, short)), "edge")
        return centred(signals[..., start : start + self._samples])

    def _features(self, segments: Any) -> jax.Array:
        return self._method.features(segments, self._cell, self.sfreq)

    @functools.cached_property
    def _network(self) -> Network:
        return Network(self._method.model, self._method.shape(self._cell, self.sfreq, self.channels), len(self.classes))

    @functools.cached_property
    def _program(self) -> Any:
        if self._record["state"] != "done":
            raise InputError(f"{self.path} is of a job that failed, with a loss that was not finite. Use another.")
        network = self._network

        def probabilities(arrays: Any, segments: jax.Array) -> jax.Array:
            # Winograd's kernel transforms pay off only over many trials, and take ten times as long to compile.
            with tuned(Tuning("lax")), jax.default_matmul_precision("highest"):
                x = apply_scaling(self._features(segments), arrays["scaling"], self._cell.scaling or "none")
                return jax.nn.softmax(network.model(arrays["weights"])(x))

        return functools.partial(jax.jit(probabilities), jax.device_put(self._arrays))

    def _probabilities(self, segments: np.ndarray, batch: int | None = None) -> np.ndarray:
        if len(segments) == 1 and batch is None:
            return np.asarray(self._program(segments))
        return in_chunks(self._program, segments, BATCH)


def load_checkpoint(path: str | os.PathLike[str]) -> Checkpoint:
    """Opens a folder from the `checkpoint` column of results.csv, wherever it was trained or has been moved to."""
    folder = Path(path).expanduser()
    return Checkpoint(folder.parent if folder.name in (ARRAYS, "job.json") else folder)
