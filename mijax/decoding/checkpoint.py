"""A checkpoint in use: raw samples → class probabilities."""

import dataclasses
import functools
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mijax.engine.extraction import in_chunks
from mijax.errors import InputError
from mijax.methods import method_named
from mijax.methods.fitted import Fitted
from mijax.settings.cell import Cell
from mijax.storage.checkpoint import ARRAYS, read_arrays, read_record
from mijax.trials import cleaning
from mijax.trials.checks import prediction_warnings, require_finite
from mijax.trials.names import channel_positions
from mijax.trials.preparation import Preparation
from mijax.trials.trials import Trials

BATCH, IMAGE_BATCH = 32, 4


class SignalWarning(UserWarning):
    """The signals can be predicted, but probably not rightly."""


def _is_epochs(signals: Any) -> bool:
    return "mne" in sys.modules and isinstance(signals, sys.modules["mne"].BaseEpochs)


def checkpoint_folder(path: str | os.PathLike[str]) -> Path:
    """People also name the files inside it."""
    folder = Path(path).expanduser()
    return folder.parent if folder.name in (ARRAYS, "job.json") else folder


def read_fitted(folder: Path, record: dict[str, Any]) -> Fitted:
    """The model in a checkpoint's folder. It is refused if its method is no longer the one that it was trained with."""
    cell, data, arrays = Cell.from_json(record["cell"], folder), record["data"], read_arrays(folder, record)
    channels, classes, method = tuple(data["channels"]), tuple(data["classes"]), method_named(cell.method)
    fitted = Fitted(
        method, cell, channels, data["sfreq"], classes, arrays["weights"], arrays["scaling"], record.get("fingerprint")
    )
    changed = (
        f"{folder} was trained with another model than the one now named {cell.method}, so its predictions would be "
        "wrong. Register the model as it was then, or train it again."
    )
    try:
        fits = fitted.fits_its_model()
    except Exception as error:
        raise InputError(f"{changed} The present one fails on it: {error!r}") from error
    if not fits:
        raise InputError(changed)
    return fitted


def batch_for(fitted: Fitted) -> int:
    return IMAGE_BATCH if fitted.reads_images else BATCH


def preparation_for(fitted: Fitted) -> Preparation:
    """The study's preparation, with remedies that suit someone who holds a checkpoint."""
    return dataclasses.replace(
        fitted.preparation,
        span_remedy="The checkpoint reads that segment.",
        eog_remedy="This model was trained with it; use one trained with --eog keep.",
    )


def segments_for(fitted: Fitted, trials: Trials) -> np.ndarray:
    """The trials' segments, prepared as the model's study prepared its own."""
    trials = trials.pick(fitted.channels)
    require_finite(trials)
    return preparation_for(fitted).segments(trials)


def require_done(folder: Path, record: dict[str, Any]) -> None:
    if record["state"] != "done":
        raise InputError(f"{folder} is of a job that failed, with a loss that was not finite. Use another.")


class Checkpoint:
    """A trained model with all that prediction needs. `load_checkpoint` makes one.

    Attributes:
        classes: The class of each column of the probabilities.
        channels: The channels that it reads, in order.
        sfreq: The rate that it works at, in Hz.
        segment: The seconds after the cue that it reads.
        trained_on: The subjects that it learnt from.
        simulated: Whether they were the simulator's.
        trials_to_align: The fewest trials of a session that it needs; 0 unless it was trained with `align`.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._record = read_record(path)
        self._fitted = fitted = read_fitted(path, self._record)
        self._cell, self._batch, self._preparation = fitted.cell, batch_for(fitted), preparation_for(fitted)
        self.classes: tuple[str, ...] = fitted.classes
        self.channels: tuple[str, ...] = fitted.channels
        self.sfreq: float = fitted.sfreq
        self.segment: tuple[float, float] = fitted.cell.segment
        self.trained_on: tuple[str, ...] = tuple(self._record["split"]["training"])
        self.simulated: bool = self._record["data"]["kind"] == "simulated"
        self.trials_to_align: int = cleaning.FEWEST_TO_ALIGN if fitted.cell.align else 0

    def predict(
        self,
        signals: Any,
        *,
        channels: Sequence[str] | None = None,
        sfreq: float | None = None,
        tmin: float | None = None,
        calibration: np.ndarray | None = None,
    ) -> np.ndarray:
        """Probabilities (trial, class) for `Trials`, for `mne.Epochs`, or for µV shaped (trial, channel, sample).

        One trial shaped (channel, sample) gives (class,). An array has the checkpoint's own `channels` and `sfreq`
        unless they are given. It starts at `tmin`: by default the cue or, if it is just as long, the segment's start.

        A model trained with `align` aligns each session of `Trials`, and an array as one session. To predict fewer
        than `trials_to_align`, give an array of other trials of that session as `calibration`.
        """
        if isinstance(signals, Trials):
            if calibration is not None:
                raise InputError("`calibration` goes with an array. Trials are aligned on their own sessions.")
            trials = signals.pick(self.channels)
            self._warn_of(trials.signals)
            return self._probabilities(segments_for(self._fitted, trials))
        if _is_epochs(signals):
            from mijax.reading.objects import epochs_as_array

            signals, own_channels, own_sfreq, own_tmin = epochs_as_array(signals)
            channels, sfreq, tmin = channels or own_channels, sfreq or own_sfreq, own_tmin if tmin is None else tmin
            calibration = epochs_as_array(calibration)[0] if _is_epochs(calibration) else calibration
        self._refuse_without_eog()
        segments = self._array_segments(signals, channels, sfreq, tmin)
        if self._cell.align:
            reference = segments if calibration is None else self._array_segments(calibration, channels, sfreq, tmin)
            whose = "this array, without `calibration`," if calibration is None else "`calibration`"
            segments = self._preparation.aligned(segments, reference, whose)
        probabilities = self._probabilities(segments)
        return probabilities if np.ndim(signals) == 3 else probabilities[0]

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
        has any effect. A window with a missing sample gives NaN. A model trained with `align` aligns each window on
        all so far, and gives NaN until those last as long as `trials_to_align` trials.
        """
        self._refuse_without_eog()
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
        some = windows[starts[:: max(len(starts) // 64, 1)]]
        if (whole := np.isfinite(some).all((1, 2))).any():
            self._warn_of(some[whole])
        chunks = (windows[starts[at : at + 8 * BATCH]] for at in range(0, len(starts), 8 * BATCH))
        parts: Iterable[np.ndarray] = (self._preparation.cut(chunk, sfreq, self.segment[0]) for chunk in chunks)
        parts = cleaning.align_as_they_come(parts, self.sfreq) if self._cell.align else parts
        probabilities = np.concatenate([self._probabilities(part, self._batch) for part in parts])
        missing = np.append(0, np.cumsum(~np.isfinite(array).all(0)))
        probabilities[starts + length < self.trials_to_align * length] = np.nan
        probabilities[missing[starts + length] > missing[starts]] = np.nan  # max pooling may swallow a NaN
        return (starts + length) / sfreq, probabilities

    def _refuse_without_eog(self) -> None:
        if self._cell.eog == "regress":
            raise InputError("This model regresses EOG out of cued trials, so it needs `Trials` with their `eog`.")

    def _array_segments(
        self, signals: Any, channels: Sequence[str] | None, sfreq: float | None, tmin: float | None
    ) -> np.ndarray:
        array, sfreq = self._ordered(signals, channels, (2, 3)), sfreq or self.sfreq
        if tmin is None:
            tmin = self.segment[0] if array.shape[-1] == self._cell.samples(sfreq) else 0.0
        segments = self._preparation.cut(array if array.ndim == 3 else array[None], sfreq, tmin)
        if not np.isfinite(segments).all():
            raise InputError("The signals have NaN or infinite samples. Remove or repair those trials.")
        self._warn_of(segments, 4)
        return segments

    def _warn_of(self, signals: np.ndarray, level: int = 3) -> None:
        for text in prediction_warnings(signals, self.channels, self._record.get("amplitude")):
            warnings.warn(text, SignalWarning, stacklevel=level)

    def _ordered(self, signals: Any, channels: Sequence[str] | None, ranks: tuple[int, ...]) -> np.ndarray:
        array, names = np.asarray(signals), self.channels if channels is None else list(channels)
        if array.ndim not in ranks or array.shape[-2] != len(names) or not array.size or array.dtype.kind not in "fiu":
            raise InputError(
                f"The signals are shaped {array.shape}, and must be numbers shaped {'(trial, ' if 3 in ranks else '('}"
                f"channel, sample) with the channels {', '.join(names)}. Name any others with `channels`."
            )
        return array if channels is None else array[..., channel_positions(names, self.channels, "The recording"), :]

    @functools.cached_property
    def _program(self) -> Callable[[np.ndarray], Any]:
        require_done(self.path, self._record)
        return self._fitted.compiled(Fitted.probabilities)

    def _probabilities(self, segments: np.ndarray, batch: int | None = None) -> np.ndarray:
        if len(segments) == 1 and batch is None:
            return np.asarray(self._program(segments))
        return in_chunks(self._program, segments, self._batch)


def load_checkpoint(path: str | os.PathLike[str]) -> Checkpoint:
    """Opens a folder from the `checkpoint` column of results.csv, wherever it was trained or has been moved to."""
    return Checkpoint(checkpoint_folder(path))
