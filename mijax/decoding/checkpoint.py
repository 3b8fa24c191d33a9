"""A checkpoint in use: raw samples → class probabilities."""

import dataclasses
import functools
import inspect
import itertools
import os
import traceback
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mijax.decoding.adapting import adapted, adapted_record
from mijax.decoding.given import Given, given, is_from_mne
from mijax.decoding.layout import ChannelLayout
from mijax.decoding.new_files import needs_of
from mijax.decoding.stored_model import (
    checkpoint_folder,
    new_folder,
    preparation_for,
    read_fitted,
    require_done,
    segments_for,
    write_untested,
)
from mijax.decoding.stream import Stream
from mijax.decoding.watch import Watch
from mijax.engine.extraction import in_chunks
from mijax.errors import InputError
from mijax.methods.fitted import Fitted
from mijax.reading.cutting import Stretches
from mijax.storage.checkpoint import read_record
from mijax.storage.people import read_teachers
from mijax.text import first_few
from mijax.trials.checks import bad_channel_warnings, prediction_warnings, require_finite
from mijax.trials.names import known_class
from mijax.trials.preparing.steps import warnings_of
from mijax.trials.teachers import Teachers, teachers_of
from mijax.trials.trials import Trials

UNCALIBRATED = (
    "{path} holds the model as it was before its calibration, which the study did anew for each session. `mijax adapt` "
    "makes a calibrated checkpoint of it."
)


class SignalWarning(UserWarning):
    """The signals can be predicted, but probably not rightly."""


def warn(texts: Iterable[str]) -> None:
    """Each warning points at the caller's own line, however deep within mijax it arises."""
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    within = itertools.takewhile(lambda frame: frame.f_globals.get("__name__", "").startswith("mijax."), frames)
    level = 1 + len(list(within))
    for text in texts:
        warnings.warn(text, SignalWarning, stacklevel=level)


class Checkpoint:
    """A trained model with all that prediction needs. `load_checkpoint` makes one.

    Attributes:
        classes: The class of each column of the probabilities.
        channels: The channels that it needs, in order. With a spatial step of `prepare`, those are all recorded ones.
        sfreq: The rate that it works at, in Hz.
        segment: The seconds after the cue that it reads.
        trained_on: The subjects that it learnt from.
        simulated: Whether they were the simulator's.
        trials_to_align: The fewest trials of a session that it needs; 0 unless it was trained with `align` or ICA, and
            has not been adapted to a person.
        path: Its folder. It is None if `adapt` made it without `out`.
    """

    def __init__(
        self, path: Path | None, _unstored: tuple[dict[str, Any], Fitted, list[Teachers]] | None = None
    ) -> None:
        self.path = path
        if _unstored is None:
            assert path
            _unstored = (record := read_record(path)), read_fitted(path, record), read_teachers(path, record)
        self._record, self._fitted, self._teachers = _unstored
        fitted = self._fitted
        if "parent" in self._record and fitted.cell.calibration:
            warnings.warn(UNCALIBRATED.format(path=path), SignalWarning, stacklevel=3)
        self._cell, self._batch, self._preparation = fitted.cell, fitted.batch, preparation_for(fitted)
        self.classes: tuple[str, ...] = fitted.classes
        self.channels: tuple[str, ...] = self._preparation.channels
        self.sfreq: float = fitted.sfreq
        self.segment: tuple[float, float] = fitted.cell.segment
        self.trained_on: tuple[str, ...] = tuple(self._record["split"]["training"])
        self.simulated: bool = self._record["data"]["kind"] == "simulated"
        self.trials_to_align: int = self._preparation.fewest_trials

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_program"}

    def predict(
        self,
        signals: Any,
        *,
        channels: Sequence[str] | None = None,
        sfreq: float | None = None,
        tmin: float | None = None,
        calibration: Any = None,
    ) -> np.ndarray:
        """Probabilities (trial, class) for `Trials`, for `mne.Epochs`, or for µV shaped (trial, channel, sample).

        One trial shaped (channel, sample) gives (class,). An array has the checkpoint's own `channels` and `sfreq`
        unless they are given. It starts at `tmin`: by default the cue or, if it is just as long, the segment's start.

        A model trained with `align` aligns each session of `Trials`, and an array as one session. To predict fewer
        than `trials_to_align`, give other trials of that session as `calibration`, or a stretch of it as `mne.io.Raw`.
        """
        if isinstance(signals, Trials):
            if calibration is not None:
                raise InputError("`calibration` goes with an array. Trials are aligned on their own sessions.")
            trials = signals.pick(self.channels)
            self._warn_of(trials.signals)
            segments, preparation = segments_for(self._fitted, trials), self._preparation
            warn([*preparation.one_class_warnings(trials), *first_few(preparation.session_warnings(trials))])
            return self._probabilities(segments)
        found = given(signals, channels, sfreq, tmin)
        segments, preparation = self._array_segments(found), self._preparation
        if preparation.learns and calibration is not None:
            # An array is laid out as the signals are, while an object speaks for itself.
            layout = (channels, sfreq, tmin) if is_from_mne(calibration) else (found.channels, found.sfreq, found.tmin)
            reference = self._array_segments(self._in_windows(calibration, given(calibration, *layout)))
            preparation = preparation.fitted_to(reference, "`calibration`")
            warn(warnings_of(preparation.states))
        probabilities = self._probabilities(preparation.apply(segments, "this array, without `calibration`,"))
        warn(preparation.warnings(segments))
        return probabilities if found.signals.ndim == 3 else probabilities[0]

    def predict_sliding(
        self, signals: Any, *, step: float = 0.25, channels: Sequence[str] | None = None, sfreq: float | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Times (window,) and probabilities (window, class) along `mne.io.Raw`, or µV shaped (channel, sample).

        A window is as long as the segment and ends at its time, in seconds from the first sample: no later sample
        has any effect. A window with a missing sample, a dead channel or an amplitude out of range gives NaN. A model
        trained with `align` aligns each window on all sound ones so far, and gives NaN until those last as long as
        `trials_to_align` trials.
        """
        found = given(signals, channels, sfreq, None)
        stream = stream_of(self, found, step)
        require_a_window(stream, self._layout(found).ordered(found.signals, (2,)).shape[1])
        return stream.push(found.signals)

    def stream(
        self,
        *,
        step: float = 0.25,
        channels: Sequence[str] | None = None,
        sfreq: float | None = None,
        bad: Sequence[str] = (),
    ) -> Stream:
        """For live use: `stream.push(chunk)` takes the next samples, and gives the windows that they complete.

        Together those are exactly what `predict_sliding` gives for the whole recording. The model is compiled now.
        `bad` names channels for a model that was trained with `interpolate` to replace.
        """
        return stream_of(self, Given(np.zeros(0), channels, sfreq, None, bad), step, ready=True)

    def adapt(
        self,
        signals: Any,
        labels: Sequence[str] | None = None,
        *,
        out: str | os.PathLike[str] | None = None,
        unlabelled: bool = False,
        channels: Sequence[str] | None = None,
        sfreq: float | None = None,
        tmin: float | None = None,
    ) -> "Checkpoint":
        """A checkpoint for the person whose trials these are. With `out`, it is stored in that new folder.

        The trials are whatever `predict` takes. `Trials` bring their labels, and others need `labels`, each a class's
        name. A model trained with `align` takes its alignment from the trials, and keeps it for all it then predicts.
        It also learns from the labels, unless it is told that they are `unlabelled`.
        """
        require_done(self.path, self._record)
        folder = None if out is None else new_folder(out)
        if isinstance(signals, Trials):
            if len(people := np.unique(signals.subjects).tolist()) > 1:
                raise InputError(
                    f"{signals.source.name} holds {len(people)} subjects, and a checkpoint is adapted to one. Choose "
                    f"with --subjects {people[0]}, in Python trials.select([{people[0]!r}])."
                )
            trials, person = signals.pick(self.channels), people[0]
            require_finite(trials)
            self._warn_of(trials.signals)
            segments = self._preparation.inputs(trials)
            labels = trials.labels if labels is None else labels
        else:
            found = self._in_windows(signals, given(signals, channels, sfreq, tmin))
            segments, person = self._array_segments(found), "new person"
        if not unlabelled and (labels is None or len(labels) != len(segments)):
            raise InputError(f"Give a label for each of the {len(segments)} trials, or unlabelled=True.")
        names = None if unlabelled or labels is None else np.array([known_class(str(x)) or str(x) for x in labels])
        fitted = adapted(self._fitted, segments, names)
        warn(warnings_of(fitted.states))
        told = needs_of(self.path).told if self.path else self._record["reading"]
        record = adapted_record(self._record, fitted, person, told)
        teachers = list(self._teachers)
        if names is not None:
            eeg, start = self._preparation.eeg_of(segments), self.segment[0]
            trials = (
                trials
                if isinstance(signals, Trials)
                else Trials(eeg, names, person, self.channels, self.sfreq, "1", start)
            )
            teachers.append(teachers_of(trials, self._fitted.channels, self.segment))
        if folder is None:
            return Checkpoint(None, (record, fitted, teachers))
        write_untested(folder, record, fitted, teachers)
        return Checkpoint(folder)

    def _layout(self, found: Given) -> ChannelLayout:
        return ChannelLayout(self._preparation, found.channels, found.bad, found.eog)

    def _in_windows(self, signals: Any, found: Given) -> Given:
        """To calibrate on `mne.io.Raw`, it is cut into windows as long as the segment, one after the other."""
        if not is_from_mne(signals) or found.signals.ndim == 3:
            return found
        length = self._cell.samples(found.sfreq or self.sfreq)
        whole = found.signals[:, : found.signals.shape[1] // length * length]
        windows = whole.reshape(len(whole), -1, length).swapaxes(0, 1)
        return dataclasses.replace(found, signals=windows, tmin=self.segment[0])

    def _array_segments(self, found: Given) -> np.ndarray:
        layout = self._layout(found)
        array, sfreq, tmin = layout.ordered(found.signals, (2, 3)), found.sfreq or self.sfreq, found.tmin
        if tmin is None:
            tmin = self.segment[0] if array.shape[-1] == self._cell.samples(sfreq) else 0.0
        segments = self._preparation.cut(array if array.ndim == 3 else array[None], sfreq, tmin, bad=layout.bad)
        if not np.isfinite(segments).all():
            raise InputError("The signals have NaN or infinite samples. Remove or repair those trials.")
        self._warn_of(self._preparation.eeg_of(segments), layout.unreplaced)
        return segments

    def _warn_of(self, signals: np.ndarray, bad: Sequence[str] = ()) -> None:
        warn(
            prediction_warnings(signals, self.channels, self._record.get("amplitude"), bad, self._preparation.replaced)
        )

    @functools.cached_property
    def _program(self) -> Callable[[np.ndarray], Any]:
        require_done(self.path, self._record)
        return self._fitted.compiled(Fitted.probabilities)

    def _probabilities(self, segments: np.ndarray) -> np.ndarray:
        if len(segments) == 1:
            return np.asarray(self._program(segments))
        return in_chunks(self._program, segments, self._batch)


def stream_of(checkpoint: Checkpoint, like: Given, step: float, ready: bool = False) -> Stream:
    """For samples `like` those. If it is to be `ready`, all that its first window would wait for is done now."""
    preparation, layout, fitted = checkpoint._preparation, checkpoint._layout(like), checkpoint._fitted
    warn(bad_channel_warnings(checkpoint.channels, layout.unreplaced))
    watch = Watch(preparation, layout.bad, checkpoint._record, lambda text: warn([text]))
    timing = like.sfreq or fitted.sfreq, step, Stretches(like.gaps)
    stream = Stream(layout, checkpoint._probabilities, watch, preparation, len(fitted.classes), *timing)
    if ready:
        checkpoint._probabilities(np.ones((1, len(fitted.channels), preparation.samples), np.float32))
        stream.warm_up()
    return stream


def require_a_window(stream: Stream, samples: int) -> None:
    if samples < stream.length:
        lasts, needed = samples / stream.sfreq, stream.length / stream.sfreq
        raise InputError(f"The recording lasts {lasts:g} s, and one window needs {needed:g} s.")


def load_checkpoint(path: str | os.PathLike[str]) -> Checkpoint:
    """Opens a folder from the `checkpoint` column of results.csv, wherever it was trained or has been moved to.

    A run directory that has one final model stands for that model.
    """
    return Checkpoint(checkpoint_folder(path))
