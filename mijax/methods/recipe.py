"""What a method is: features, a model and training settings."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mijax.errors import InputError
from mijax.models.backbones.catalogue import Backbone
from mijax.ranges import Range, format_range
from mijax.settings.cell import Cell

Axes = dict[str, np.ndarray]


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
        solve: (scaled features, labels, classes, each trial's weight) → weights, for a model fitted in closed form.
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


def linear_model(shape: tuple[int, ...], classes: int, rngs: Any) -> Any:
    from mijax.models.linear import Linear

    return Linear(shape, classes, rngs)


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
