"""Sums and maxima over windows, one axis after the other."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mijax.ops.stock.convolution import STILL, Slide, along_time, windows
from mijax.ops.stock.finishing import Finished
from mijax.ops.stock.stored import Stored, batch_last

RISING = ("elu", "relu")
MOST_UNROLLED = 8  # Comparing tap by tap is faster than a reduction, but takes longer to compile.


def sum_pool(value: Any, slides: Mapping[int, Slide]) -> Stored:
    for axis, slide in slides.items():
        # Overlapping windows are made of the same short pieces, so the long array is pooled only into those.
        piece = math.gcd(slide.taps, slide.stride) if slide == Slide(slide.taps, slide.stride) else 1
        if piece > 1:
            value, slide = _pieces(value, axis, piece), Slide(slide.taps // piece, slide.stride // piece)
        value = batch_last(value)
        if slide != STILL:
            sides, place = value.array.shape, value.order.index(axis)
            maps = value.array.reshape(math.prod(sides[:place]), sides[place], -1)
            y = along_time(maps, jnp.ones((slide.taps, 1, len(maps))), None, slide)
            value = Stored(y.reshape(*sides[:place], -1, *sides[place + 1 :]), value.order)
    return value


def _pieces(value: Any, axis: int, piece: int) -> Stored:
    finished = value if isinstance(value, Finished) and value.pools_along(axis) else Finished(value)
    if finished.pools_along(axis):
        means = finished.pooled(axis, piece)
        return Stored(piece * means.array, means.order)
    x = batch_last(value)
    place = x.order.index(axis)
    return Stored(windows(x.array, place, Slide(piece, piece)).sum(place + 1), x.order)


def max_pool(value: Any, slides: Mapping[int, Slide]) -> Any:
    unpadded = all(slide.padding == (0, 0) and slide.spread == 1 for slide in slides.values())
    if isinstance(value, Finished) and value.activation in RISING and unpadded:
        # The largest input gives the largest output, so only that one need pass the activation.
        inputs = Finished(value.source, value.norm) if value.norm else value.source
        return Finished(max_pool(inputs, slides), None, value.activation)
    x = batch_last(value)
    for axis in sorted(slides, reverse=True):  # In this order, the first of a window's equal values wins.
        place = x.order.index(axis)
        x = Stored(_first_largest(windows(x.array, place, slides[axis], -math.inf), place + 1), x.order)
    return x


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def _first_largest(x: Array, axis: int) -> Array:
    """`x.max(axis)`. That would share the gradient among equal values, where a pool gives it to the first."""
    return _with_winners(x, axis)[0]


def _with_winners(x: Array, axis: int) -> tuple[Array, tuple[Array, Array]]:
    taps = jnp.arange(x.shape[axis])
    if len(taps) > MOST_UNROLLED:
        return x.max(axis), (x.argmax(axis), taps)
    largest = lax.index_in_dim(x, 0, axis, keepdims=False)
    winners = jnp.zeros(largest.shape, jnp.int32)
    for tap in range(1, x.shape[axis]):
        values = lax.index_in_dim(x, tap, axis, keepdims=False)
        largest, winners = jnp.maximum(largest, values), jnp.where(values > largest, tap, winners)
    return largest, (winners, taps)


def _to_winners(axis: int, saved: tuple[Array, Array], dy: Array) -> tuple[Array]:
    winners, taps = jnp.expand_dims(saved[0], axis), saved[1].reshape(-1, *[1] * (dy.ndim - axis))
    return (jnp.where(winners == taps, jnp.expand_dims(dy, axis), 0),)


_first_largest.defvjp(_with_winners, _to_winners)
