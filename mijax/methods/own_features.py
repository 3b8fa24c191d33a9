"""A user's own function from segments to features."""

import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mijax.methods.recipe import Axes, Features
from mijax.settings.cell import Cell

FEATURE_SETTINGS = ("window", "overlap", "band")  # A method reads none of these if its features are the user's.


@dataclass(frozen=True)
class OwnFeatures:
    """The `function` of the model of that `name`. It gets the segments at `rate` Hz or, with None, as recorded.

    `traced` has the features' shape and the function's digest for each kind of segment, throughout one study.
    """

    name: str
    function: Callable[..., Any]
    rate: float | None
    traced: dict[tuple, tuple[tuple[int, ...], str]] = field(default_factory=dict)

    @property
    def features(self) -> Features:
        """One statistic scales all values, since nothing is known of what their axes mean."""
        return Features(self._axes, self._compute, shared_axes=None)

    def of_segments(self, cell: Cell, sfreq: float) -> Callable[[Any], Any]:
        return functools.partial(self._compute, cell=cell, sfreq=sfreq)

    def shape_and_digest(self, cell: Cell, sfreq: float, channels: Sequence[str]) -> tuple[tuple[int, ...], str]:
        from mijax.methods.own_part_checks import traced_features

        segment = len(channels), cell.samples(sfreq)
        if (key := (segment, sfreq, cell.samples(self.rate or sfreq))) not in self.traced:
            self.traced[key] = traced_features(self.name, self.of_segments(cell, sfreq), segment)
        return self.traced[key]

    def _axes(self, cell: Cell, sfreq: float, channels: Sequence[str]) -> Axes:
        shape = self.shape_and_digest(cell, sfreq, channels)[0]
        return {f"axis {number}": np.arange(length) for number, length in enumerate(shape, 1)}

    def _compute(self, segments: Any, cell: Cell, sfreq: float) -> Any:
        import jax.numpy as jnp

        from mijax.features.filtering import resample

        rate, segments = self.rate or sfreq, jnp.asarray(segments)
        segments = segments if cell.samples(rate) == segments.shape[-1] else resample(segments, cell.samples(rate))
        asks_for_rate = "sfreq" in inspect.signature(self.function).parameters
        return self.function(segments, sfreq=rate) if asks_for_rate else self.function(segments)
