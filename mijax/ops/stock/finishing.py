"""Batch norm, an activation and mean pooling, which the tuned code does in one pass."""

import dataclasses
import functools
import math
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from mijax.ops import images
from mijax.ops.maps import fast
from mijax.ops.maps.moments import filtered_moments
from mijax.ops.maps.plain import ACTIVATIONS, Finish, Norm, no_norm
from mijax.ops.stock.convolution import Filtered, Slide
from mijax.ops.stock.stored import Stored, batch_last


@dataclass(frozen=True, eq=False)
class Normalisation:
    """A batch norm along the model's `axis`. If it `measures`, `found` gets the batch's mean and variance."""

    arrays: Norm
    axis: int
    measures: bool
    epsilon: float
    found: list[tuple[Array, Array]] = field(default_factory=list)

    def gain_and_bias(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        self.found.append(lax.stop_gradient((mean, variance)))
        gain = self.arrays.scale * lax.rsqrt(variance + self.epsilon)
        return gain, self.arrays.bias - gain * mean


@dataclass(frozen=True, eq=False)
class Finished:
    """A batch norm or an activation that is put off, so that what follows can share its pass."""

    source: Any
    norm: Normalisation | None = None
    activation: str = "none"

    @functools.cached_property
    def stored(self) -> Stored:
        x = batch_last(self.source)
        if self.norm is None:
            return self.pooled(x.order[1], 1) if self.activation == "elu" and len(x.order) > 2 else self._activated(x)
        if x.order[-1] == self.norm.axis:
            return self._with_maps_last(x, self.norm)
        return self.pooled(next((axis for axis in x.order[:-1] if axis != self.norm.axis), None), 1)

    def pools_along(self, axis: int) -> bool:
        order = batch_last(self.source).order
        return axis != order[-1] and not (self.norm and self.norm.axis in (axis, order[-1]))

    def pooled(self, axis: int | None, pool: int) -> Stored:
        """With the mean of each `pool` places along an axis that it `pools_along`."""
        x, norm = batch_last(self.source), self.norm
        first = [norm.axis] if norm else list(x.order[: x.order.index(axis)])
        x = x.leading(*first, *([] if axis is None else [axis]))
        sides, lead = x.array.shape, len(first)
        # Without pooling, all places count as times, which keeps the rows short.
        times = math.prod(sides[lead:-1]) if pool == 1 else sides[lead]
        maps = x.array.reshape(math.prod(sides[:lead]), times, -1)
        arrays = norm.arrays if norm else no_norm(len(maps))
        how = Finish(bool(norm and norm.measures), norm.epsilon if norm else 0.0, self.activation, pool, 0.0)
        y, mean, variance = fast.finish(maps, arrays, jnp.uint32(0), how)
        if norm:
            norm.found.append((mean, variance))
        return Stored(y.reshape(sides if pool == 1 else (*sides[:lead], -1, *sides[lead + 1 :])), x.order)

    def folded(self) -> Filtered | None:
        """A temporal filter and its norm as one filter. Its statistics follow from the signals' autocorrelation."""
        source, norm = self.source, self.norm
        if not (isinstance(source, Filtered) and norm and norm.axis == source.axes[-1] and self.activation == "none"):
            return None
        if (time := source.temporal_axis) is None:
            return None
        slide = source.slides[time]
        if slide != Slide(slide.taps, padding=slide.padding) or not all(0 <= x < slide.taps for x in slide.padding):
            return None
        mean, variance = norm.arrays.mean, norm.arrays.variance
        offset = 0.0 if source.bias is None else source.bias
        if norm.measures:
            x = source.x.in_order([*(a for a in range(1, len(source.axes)) if a != 1 + time), 1 + time, 0])
            kernel = source.kernel.reshape(slide.taps, -1)
            mean, variance = filtered_moments(x.reshape(-1, *x.shape[-2:]), kernel, slide.padding)
            mean += offset
        gain, bias = norm.gain_and_bias(mean, variance)
        return dataclasses.replace(source, kernel=gain * source.kernel, bias=bias + gain * offset)

    def _activated(self, x: Stored) -> Stored:
        return Stored(ACTIVATIONS[self.activation](x.array), x.order)

    def _with_maps_last(self, x: Stored, norm: Normalisation) -> Stored:
        if norm.measures and x.array.ndim == 4 and images.runs_natively(x.array.shape[3]):
            relu = self.activation == "relu"
            y, mean, variance = images.native_batch_norm(x.array, *norm.arrays[:2], None, norm.epsilon, relu)
            norm.found.append((mean, variance))
            return Stored(y, x.order) if relu else self._activated(Stored(y, x.order))
        others = tuple(range(x.array.ndim - 1))
        statistics = (x.array.mean(others), x.array.var(others)) if norm.measures else norm.arrays[2:]
        gain, bias = norm.gain_and_bias(*statistics)
        return self._activated(Stored(gain * x.array + bias, x.order))


@dataclass(frozen=True, eq=False)
class RunningStatistic:
    """A norm's new running mean (`part` 0) or variance (1). It waits for the pass that measures the batch anyway."""

    of: Finished
    part: int
    momentum: float

    @functools.cached_property
    def stored(self) -> Stored:
        norm = self.of.norm
        assert norm
        if not norm.found:
            _ = self.of.stored
        old, new = norm.arrays[2 + self.part], norm.found[0][self.part]
        return Stored(lax.stop_gradient(self.momentum * old + (1 - self.momentum) * new), (0,))
