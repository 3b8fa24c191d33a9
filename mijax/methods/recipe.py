"""What a method is: features, a model and training settings."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mijax.errors import InputError
from mijax.features.geometry import hop_length
from mijax.models.backbones.catalogue import Backbone
from mijax.ranges import Range, format_range

Axes = dict[str, np.ndarray]


@dataclass(frozen=True)
class Cell:
    """One point of the grid. A setting that the method ignores is None."""

    method: str
    segment: Range
    window: int | None = None
    overlap: float | None = None
    band: Range | None = None
    scaling: str | None = None
    optimizer: str | None = None
    learning_rate: float | None = None
    batching: str | None = None
    batch_size: int | None = None
    epochs: int | None = None
    patience: int | None = None
    precision: str | None = None
    weights: str | None = None  # `imagenet`, `random`, or a digest of the user's file
    freeze: bool | None = None
    head_factor: float | None = None
    mirror: str = "off"
    align: bool = False
    eog: str = "keep"
    reject: float = 0.0
    protocol: str = "loso"

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Cell":
        values: dict[str, Any] = {name: tuple(x) if isinstance(x, list) else x for name, x in stored.items()}
        return cls(**values)

    def columns(self) -> dict[str, Any]:
        """The settings as they appear in tables."""
        return {name: format_range(x) if isinstance(x, tuple) else x for name, x in dataclasses.asdict(self).items()}

    def stated(self) -> dict[str, Any]:
        """The settings that are neither ignored nor switched off. A new one thus leaves earlier jobs' keys alone."""
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if getattr(self, f.name) != f.default}

    def feature_settings(self) -> str:
        """Equal for cells whose feature function is the same."""
        return repr((self.method, self.window, self.overlap, self.band))

    def spectrum(self) -> tuple[int, int]:
        """The window and the hop, in samples."""
        assert self.window and self.overlap is not None
        return self.window, hop_length(self.window, self.overlap)

    def samples(self, sfreq: float) -> int:
        return round((self.segment[1] - self.segment[0]) * sfreq)


@dataclass(frozen=True)
class Size:
    """Of a model, roughly, to estimate time and memory."""

    multiplications: float  # in one trial's forward pass
    parameters: float = 0.0
    activation_bytes: float = 0.0  # per trial of a training batch


@dataclass(frozen=True)
class Method:
    """A named recipe. Its functions import JAX when called, so that planning a study needs none.

    Attributes:
        defaults: The settings that the method responds to. A callable default takes the `Trials`.
        axes: (cell, sfreq, channels) → each axis of the model's input with its coordinates. Rejects bad settings.
        features: (signals (trial, channel, sample), cell, sfreq) → features, in pure JAX. They are computed once.
        model: (input shape, classes, rngs) → an NNX module from inputs to logits.
        describe: (cell, sfreq) → sentences on features and model, for a report's methods paragraph.
        size: Input shape → the model's `Size`.
        model_options: Cell → further keywords for `model`.
        shared_axes: Feature axes along which one scaling statistic serves.
        solve: (scaled features, labels, classes) → weights, for a model fitted in closed form.
        render: (features, cell, sfreq) → the model's inputs, if those are too large to keep and are made per batch.
        feature_shape: With `render`: (cell, sfreq, channel count) → the shape of a trial's features.
        steps: How long training lasts, where the paper counts steps and the study states no epochs.
        fingerprint: For a user's model: (input shape, classes) → a digest of what it computes.
        smoothing, annealed, stock_convs, native_ops, stored_order: As in `Blueprint`.
    """

    name: str
    paper: str
    defaults: Mapping[str, Any]
    axes: Callable[[Cell, float, Sequence[str]], Axes]
    features: Callable[..., Any]
    model: Callable[..., Any]
    describe: Callable[[Cell, float], str]
    size: Callable[[tuple[int, ...]], Size] = lambda shape: Size(math.prod(shape))
    model_options: Callable[[Cell], dict[str, Any]] = lambda cell: {}
    shared_axes: tuple[int, ...] = ()
    solve: Callable[..., dict] | None = None
    render: Callable[..., Any] | None = None
    feature_shape: Callable[[Cell, float, int], tuple[int, ...]] | None = None
    backbone: Backbone | None = None
    steps: int | None = None
    fingerprint: Callable[[tuple[int, ...], int], str] | None = None
    smoothing: float = 0.0
    annealed: bool = False
    stock_convs: bool = False
    native_ops: bool = False
    stored_order: tuple[int, ...] = ()

    def shape(self, cell: Cell, sfreq: float, channels: Sequence[str]) -> tuple[int, ...]:
        """Of the model's input."""
        return tuple(len(axis) for axis in self.axes(cell, sfreq, channels).values())

    def builder(self, cell: Cell) -> Callable[..., Any]:
        """(input shape, classes, rngs) → the cell's model."""
        return functools.partial(self.model, **self.model_options(cell))

    def inputs(self, signals: Any, cell: Cell, sfreq: float) -> Any:
        """The model's inputs, before scaling."""
        features = self.features(signals, cell, sfreq)
        return self.render(features, cell, sfreq) if self.render else features


def training(optimizer: str, rate: float, batch: int | None, epochs: int | None, **others: Any) -> dict[str, Any]:
    """The defaults of a method that trains by gradient steps."""
    stated = {"optimizer": optimizer, "learning_rate": rate, "batch_size": batch, "epochs": epochs}
    return stated | {"batching": "shuffled"} | others


def require_below_nyquist(band: Range, sfreq: float, remedy: str) -> None:
    if band[1] >= sfreq / 2:
        raise InputError(
            f"The band {format_range(band)} Hz reaches the Nyquist frequency, {sfreq / 2:g} Hz at a rate of "
            f"{sfreq:g} Hz. {remedy}"
        )
