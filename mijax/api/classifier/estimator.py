"""`mijax.Classifier`."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from mijax.api.classifier.arrays import as_trials, eeg_channels, read_labels, read_signals, with_model_channels
from mijax.api.classifier.training import in_python, trained
from mijax.decoding.checkpoint import Checkpoint, warn
from mijax.decoding.given import is_from_mne
from mijax.decoding.layout import ChannelLayout
from mijax.decoding.stored_model import new_folder, segments_for, write_untested
from mijax.errors import InputError
from mijax.methods import METHODS, method_named, packed, unpacked
from mijax.methods.recipe import Method
from mijax.ranges import Range
from mijax.text import first_few
from mijax.trials.checks import amplitude_warnings, prediction_warnings

OPTION_PREFIX = "model__"


class EstimatorInputError(InputError, ValueError):
    """scikit-learn expects bad input to raise a `ValueError`."""


@contextlib.contextmanager
def _as_a_worker() -> Iterator[None]:
    """mijax computes in float32, whatever the caller has told JAX. The caller's setting returns afterwards."""
    try:
        with jax.enable_x64(False):
            yield
    except InputError as error:
        raise EstimatorInputError(in_python(str(error))) from None


@dataclass(eq=False, repr=False)
class Classifier(ClassifierMixin, BaseEstimator):
    """Any method of mijax as a scikit-learn estimator. It trains in this process, and writes nothing but the cache.

        classifier = mijax.Classifier("compact", sfreq=250, channels=["C3", "Cz", "C4"], model={"dropout": 0.2})
        probabilities = classifier.fit(X, y, subjects=subjects).predict_proba(new_X)

    X is µV shaped (trial, channel, sample), or `mne.Epochs`. The parameters from `segment` to `recipe` are the
    settings of a study, with one value each. One that is None takes the method's default.

    Args:
        method: The name of a built-in or registered method.
        sfreq: The rate of an array, in Hz.
        channels: The names of an array's channels, or those of `Epochs` to use. The default is all that are not bad.
        tmin: The time of an array's first sample, in seconds after the cue. The default is 0.
        events: The class that each label stands for, such as {"left": 1, "right": 2}. Mirroring needs such names.
        segment: The seconds to use. The default is the method's if the trials hold it, else all after the cue.
        channel_set: The channels that the model reads, such as "C3,Cz,C4" or "motor". `prepare` still sees all of X.
        seed: It decides the initial weights, the batches and the validation trials.
        model: The model's options. A search names each like `model__dropout`.
        conv: The lowering of convolutions. The default is the native code on a CPU, and is measured on a GPU.

    Attributes:
        classes_: The label of each column of the probabilities.
        settings_: The value that each setting had in training, defaults included.
        history_: The scores of each epoch.
    """

    method: str = "compact"
    _: KW_ONLY
    sfreq: float | None = None
    channels: Sequence[str] | None = None
    tmin: float | None = None
    events: Mapping[str, Any] | None = None
    segment: Range | str | None = None
    window: int | None = None
    overlap: float | None = None
    band: Range | str | None = None
    scaling: str | None = None
    optimizer: str | None = None
    learning_rate: float | None = None
    batching: str | None = None
    batch_size: int | None = None
    head_factor: float | None = None
    epochs: int | None = None
    patience: int | None = None
    precision: str | None = None
    weights: str | os.PathLike[str] | None = None
    freeze: bool = False
    mirror: str | None = None
    align: bool = False
    eog: str | None = None
    reject: float | None = None
    stimuli: Mapping[Any, float] | None = None
    weight_decay: float | None = None
    schedule: str | None = None
    augment: str | None = None
    channel_set: str | Sequence[str] | None = None
    prepare: str | None = None
    label_smoothing: float | None = None
    momentum: float | None = None
    l2_penalty: float | None = None
    recipe: str | None = None
    seed: int = 0
    model: Mapping[str, Any] | None = None
    conv: str | None = None

    def fit(self, X: Any, y: Any, subjects: Any = None, sessions: Any = None) -> Self:
        """A tenth of each subject's trials is held out, and picks the epoch that is kept.

        `subjects` and `sessions` have a name for each trial. They balance the batches, and `align` goes by them.
        """
        with _as_a_worker():
            found = read_signals(X, self.channels, self.sfreq, self.tmin)
            classes, names, codes = read_labels(y, self.events)
            trials = as_trials(found, eeg_channels(found), np.array(names)[codes], subjects, sessions)
            trials = with_model_channels(trials, X, found, self.channels, self.prepare)
            warn(text.replace("--units", "that X is in µV") for text in amplitude_warnings(trials.with_set(None)))
            self._trained = trained(self._method(), trials, self.get_params(deep=False))
        fitted = self._trained.fitted
        self._columns = list(map(fitted.classes.index, names))
        self._of_arrays = fitted.preparation.channels if is_from_mne(X) else found.channels, found.sfreq, found.tmin
        self.classes_, self.n_features_in_ = classes, found.signals.shape[1]
        self.settings_, self.history_ = fitted.cell.settings(), self._trained.record["history"]
        return self

    def predict_proba(self, X: Any, subjects: Any = None, sessions: Any = None) -> np.ndarray:
        """Probabilities shaped (trial, class). An array must be laid out as the trials that the model learnt from.

        With `align`, each session is aligned on its own trials in X. Unless they are named, X is one session.
        """
        check_is_fitted(self)
        fitted = self._trained.fitted
        with _as_a_worker():
            found = read_signals(X, self.channels, None, None) if is_from_mne(X) else read_signals(X, *self._of_arrays)
            trials = as_trials(found, (preparation := fitted.preparation).channels, "", subjects, sessions)
            segments, programs = segments_for(fitted, trials), self._trained.programs()
            bad = ChannelLayout(preparation, found.channels, found.bad, found.eog).unreplaced
            amplitude = self._trained.record["amplitude"]
            warn(prediction_warnings(trials.signals, preparation.channels, amplitude, bad, preparation.replaced))
            warn(first_few(preparation.session_warnings(trials)))
            return programs.probabilities(fitted, programs.views(segments))[:, self._columns]

    def predict(self, X: Any, subjects: Any = None, sessions: Any = None) -> np.ndarray:
        probabilities = self.predict_proba(X, subjects, sessions)
        return self.classes_[probabilities.argmax(1)]

    def score(self, X: Any, y: Any, sample_weight: Any = None, subjects: Any = None, sessions: Any = None) -> float:
        """The accuracy."""
        return accuracy_score(y, self.predict(X, subjects, sessions), sample_weight=sample_weight)

    def save(self, out: str | os.PathLike[str]) -> Checkpoint:
        """Stores an ordinary checkpoint in this new folder, and opens it. Unlike a pickle, it outlasts an upgrade."""
        check_is_fitted(self)
        with _as_a_worker():
            folder, fitted = new_folder(out), self._trained.fitted.fingerprinted()
            record, teachers = self._trained.record | {"fingerprint": fitted.fingerprint}, [self._trained.teachers]
            write_untested(folder, record, fitted, teachers)
        return Checkpoint(folder, (record, fitted, teachers))

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        options = self.model if deep and isinstance(self.model, Mapping) else {}
        return super().get_params(deep) | {OPTION_PREFIX + name: value for name, value in options.items()}

    def set_params(self, **params: Any) -> Self:
        options = {name.removeprefix(OPTION_PREFIX): x for name, x in params.items() if name.startswith(OPTION_PREFIX)}
        super().set_params(**{name: x for name, x in params.items() if not name.startswith(OPTION_PREFIX)})
        if options:
            self.model = {**(self.model or {}), **options}
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags

    # A registered model is known only to the process that registered it. So an estimator takes its model along when
    # it is pickled, as it is for `n_jobs`, and hands it on to its clones.

    def _method(self) -> Method:
        name = str(self.method).strip().lower()
        return vars(self).get("_brought", {}).get(name) or method_named(name)

    def __getstate__(self) -> dict[str, Any]:
        name, known = str(self.method).strip().lower(), METHODS | vars(self).get("_brought", {})
        return dict(super().__getstate__(), _brought={name: packed(known[name])} if name in known else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_brought": {name: unpacked(x) for name, x in state["_brought"].items()}})

    def __sklearn_clone__(self) -> Self:
        clone = super().__sklearn_clone__()
        vars(clone).update({name: value for name, value in vars(self).items() if name == "_brought"})
        return clone
