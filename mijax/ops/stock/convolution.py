"""Any convolution as one along time, and a temporal and a spatial one as less work than both."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mijax.ops import images
from mijax.ops.maps import fast
from mijax.ops.stock.stored import Axes, Stored
from mijax.ops.tuning import current_tuning


class Slide(NamedTuple):
    """How a kernel or a pool moves along one axis. `spread` sets the inputs apart, as a transposed convolution does."""

    taps: int = 1
    stride: int = 1
    padding: tuple[int, int] = (0, 0)
    dilation: int = 1
    spread: int = 1

    @property
    def reach(self) -> int:
        return (self.taps - 1) * self.dilation

    def outputs(self, inputs: int) -> int:
        return ((inputs - 1) * self.spread + sum(self.padding) - self.reach) // self.stride + 1


STILL = Slide()


def padded(x: Array, axis: int, before: int, after: int, between: int = 0, value: float = 0.0) -> Array:
    """A negative amount cuts."""
    amounts = [(before, after, between) if own == axis else (0, 0, 0) for own in range(x.ndim)]
    return lax.pad(x, jnp.asarray(value, x.dtype), amounts) if before or after or between else x


def windows(x: Array, axis: int, slide: Slide, value: float = 0.0) -> Array:
    """The axis becomes two: the outputs, and what each tap reads for them. The padding has that `value`."""
    count = slide.outputs(x.shape[axis])
    x = padded(x, axis, *slide.padding, slide.spread - 1, value)
    if slide.dilation == 1 and (count == 1 or slide.stride == slide.taps):
        read = lax.slice_in_dim(x, 0, count * slide.taps, axis=axis)
        return read.reshape(*x.shape[:axis], count, slide.taps, *x.shape[axis + 1 :])
    starts, span = range(0, slide.reach + 1, slide.dilation), (count - 1) * slide.stride + 1
    return jnp.stack([lax.slice_in_dim(x, start, start + span, slide.stride, axis) for start in starts], axis + 1)


def along_time(x: Array, kernel: Array, bias: Array | None, slide: Slide) -> Array:
    """Maps (map, time, batch) through a kernel (tap, input, output)."""
    count, stride = slide.outputs(x.shape[1]), slide.stride
    if stride > 1 and slide.dilation == 1:
        # Each of the stride's phases becomes a map of its own, so that no output is computed only to be skipped.
        taps, x = -(-slide.taps // stride), padded(x, 1, 0, 0, slide.spread - 1)
        x = padded(x, 1, slide.padding[0], (count + taps - 1) * stride - x.shape[1] - slide.padding[0])
        phases = x.reshape(len(x), -1, stride, x.shape[2]).swapaxes(1, 2).reshape(len(x) * stride, -1, x.shape[2])
        kernel = padded(kernel, 0, 0, taps * stride - slide.taps).reshape(taps, stride, *kernel.shape[1:])
        return fast.convolve(phases, kernel.swapaxes(1, 2).reshape(taps, -1, kernel.shape[3]), bias, (0, 0))
    # The kernels pad by themselves, as far as a filter reaches.
    before, after = (min(max(amount, 0), slide.reach) for amount in slide.padding)
    x = padded(x, 1, slide.padding[0] - before, slide.padding[1] - after, slide.spread - 1)
    y = fast.convolve(x, kernel, bias, (before, after), slide.dilation)
    return lax.slice_in_dim(y, 0, None, stride, 1) if stride > 1 else y


@dataclass(frozen=True, eq=False)
class Filtered:
    """A convolution that is put off, so that what follows can still become a part of it.

    Attributes:
        x: Its input, with the axes (batch, *place, map).
        kernel: It is shaped (*place, input, output). With fewer inputs than x has maps, the convolution is grouped.
        slides: One for each axis of place.
        axes: Where the model has each axis of the result.
    """

    x: Stored
    kernel: Array
    slides: tuple[Slide, ...]
    axes: Axes
    bias: Array | None = None

    @property
    def places(self) -> list[int]:
        """The result's length along each axis of place."""
        return [slide.outputs(side) for slide, side in zip(self.slides, self.x.shape[1:-1], strict=True)]

    @functools.cached_property
    def stored(self) -> Stored:
        y = self._as_image() if self.suits_images and current_tuning().native else self._as_maps()
        return Stored(y.array, tuple(self.axes[axis] for axis in y.order))

    def plus(self, bias: Array) -> "Filtered":
        return dataclasses.replace(self, bias=bias if self.bias is None else self.bias + bias)

    @property
    def temporal_axis(self) -> int | None:
        """If this filters a single map along one axis alone, that axis of place."""
        moving = [axis for axis, slide in enumerate(self.slides) if slide != STILL]
        return moving[0] if len(moving) == 1 and self.x.shape[-1] == 1 else None

    def joins(self, kernel: Array, slides: tuple[Slide, ...], axes: Axes) -> bool:
        """Whether this is temporal, and the convolution that reads it by those `axes` spans another axis whole."""
        if self.temporal_axis is None or axes != self.axes or slides[self.temporal_axis] != STILL:
            return False
        pairs = zip(slides, self.places, strict=True)
        whole = all(slide == STILL or slide._replace(stride=1) == Slide(side) for slide, side in pairs)
        return whole and kernel.shape[-2] in (1, self.kernel.shape[-1])

    def then(self, kernel: Array, slides: tuple[Slide, ...], axes: Axes) -> "Filtered":
        """This and a spatial convolution that `joins` it, whose result the model has by those `axes`."""
        filters, places = self.kernel.shape[-1], tuple(range(len(slides)))
        merged = tuple(first if second == STILL else second for first, second in zip(self.slides, slides, strict=True))
        if kernel.shape[-2] == filters:  # The two kernels merge into one, which skips the long array between them.
            bias = None if self.bias is None else self.bias @ kernel.sum(places)
            return Filtered(self.x, self.kernel @ kernel, merged, axes, bias)
        depth = kernel.shape[-1] // filters
        temporal = jnp.repeat(self.kernel, depth, -1)
        bias = None if self.bias is None else jnp.repeat(self.bias, depth) * kernel.sum(places)[0]
        if fast.suits_spectra(math.prod(kernel.shape[:-2]), math.prod(temporal.shape[:-2])):
            return Filtered(self.x, temporal * kernel, merged, axes, bias)
        # Each output reads one filter. If the channels are mixed first, it is filtered once and not for each channel.
        mixed = Filtered(self.x, kernel, slides, tuple(range(len(axes)))).stored
        return Filtered(mixed, temporal, self.slides, axes, bias)

    @property
    def suits_images(self) -> bool:
        """Winograd's method saves most of the work of a 3 × 3 kernel."""
        plain = len(self.slides) == 2 and all(slide in (Slide(3), Slide(3, padding=(1, 1))) for slide in self.slides)
        return plain and self.kernel.shape[2] == self.x.shape[3] and self.kernel.shape[3] % images.GROUP == 0

    def _as_image(self) -> Stored:
        pads: Any = tuple(slide.padding[0] for slide in self.slides)
        y = images.convolve(self.x.in_order(range(4)), self.kernel, 1, pads)
        return Stored(y if self.bias is None else y + self.bias, (0, 1, 2, 3))

    def _as_maps(self) -> Stored:
        """The axis with the longest filter serves as time. The others' taps become maps, and their places trials."""
        count, places = len(self.slides), self.places
        time = max(range(count), key=lambda axis: (places[axis] > 1, self.slides[axis].taps, places[axis]))
        others = [axis for axis in range(count) if axis != time]
        order = (count + 1, 1 + time, *(1 + axis for axis in others), 0)
        x = self.x.in_order(order)
        for number, axis in enumerate(others):
            x = windows(x, 2 + 2 * number, self.slides[axis])
        x = x.transpose(0, *range(3, x.ndim - 1, 2), 1, *range(2, x.ndim - 1, 2), x.ndim - 1)
        rest = x.shape[count + 1 :]
        kernel = self.kernel.transpose(time, count, *others, count + 1)
        kernel = kernel.reshape(len(kernel), -1, kernel.shape[-1])
        y = along_time(x.reshape(-1, x.shape[count], math.prod(rest)), kernel, self.bias, self.slides[time])
        return Stored(y.reshape(*y.shape[:2], *rest), order)
