"""What a method is: features, a model and training settings."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mijax.errors import InputError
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

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Cell":
        values: dict[str, Any] = {name: tuple(x) if isinstance(x, list) else x for name, x in stored.items()}
        return cls(**values)

    def columns(self) -> dict[str, Any]:
        """The settings as they appear in tables."""
        return {name: format_range(x) if isinstance(x, tuple) else x for name, x in dataclasses.asdict(self).items()}

    def feature_settings(self) -> str:
        """Equal for cells whose feature function is the same."""
        return repr((self.method, self.window, self.overlap, self.band))

    def samples(self, sfreq: float) -> int:
        return round((self.segment[1] - self.segment[0]) * sfreq)


@dataclass(frozen=True)
class Method:
    """A named recipe. `features` and `model` import JAX when called, so that planning a study needs none.

    Attributes:
        defaults: The settings that the method responds to. A callable default takes the sampling rate.
        axes: (cell, sfreq, channels) → each axis of a trial's features with its coordinates. Rejects bad settings.
        features: (signals (..., channel, sample), cell, sfreq) → features, in pure JAX.
        model: (feature shape, classes, rngs) → an NNX module from features to logits.
        multiplications: Feature shape → multiplications in one forward pass, to estimate time.
        describe: (cell, sfreq) → sentences on features and model, for a report's methods paragraph.
        shared_axes: Feature axes along which one scaling statistic serves.
        solve: (scaled features, labels, classes) → weights, for a model fitted in closed form.
    """

    name: str
    defaults: Mapping[str, Any]
    axes: Callable[[Cell, float, Sequence[str]], Axes]
    features: Callable[[Any, Cell, float], Any]
    model: Callable[..., Any]
    describe: Callable[[Cell, float], str]
    multiplications: Callable[[tuple[int, ...]], float] = math.prod
    shared_axes: tuple[int, ...] = ()
    solve: Callable[..., dict] | None = None

    def shape(self, cell: Cell, sfreq: float, channels: Sequence[str]) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes(cell, sfreq, channels).values())


def require_below_nyquist(band: Range, sfreq: float, remedy: str) -> None:
    if band[1] >= sfreq / 2:
        raise InputError(
            f"The band {format_range(band)} Hz reaches the Nyquist frequency, {sfreq / 2:g} Hz at a rate of "
            f"{sfreq:g} Hz. {remedy}"
        )
