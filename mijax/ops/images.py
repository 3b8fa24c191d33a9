"""The layers of the ImageNet networks on (batch, height, width, channel), in whichever lowering the engine chose."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax

from mijax.ops.conv import conv_by_patches
from mijax.ops.native import calls
from mijax.ops.tuning import current_tuning

GROUP = 16  # The C++ takes layers whose channels are a multiple of this.


class Window(NamedTuple):
    """How a kernel or a pool slides over an image. Both ends of an axis are padded alike."""

    tall: int
    wide: int
    stride: int
    pad_rows: int
    pad_columns: int

    @property
    def padding(self) -> list[tuple[int, int]]:
        return [(self.pad_rows,) * 2, (self.pad_columns,) * 2]

    @property
    def attribute(self) -> np.ndarray:
        """The form in which the C++ takes it."""
        return np.array(self, np.int64)

    def output(self, x: Array, channels: int, dtype: type = jnp.float32) -> ShapeDtypeStruct:
        height = (x.shape[1] + 2 * self.pad_rows - self.tall) // self.stride + 1
        width = (x.shape[2] + 2 * self.pad_columns - self.wide) // self.stride + 1
        return ShapeDtypeStruct((len(x), height, width, channels), dtype)


def runs_natively(channels: int) -> bool:
    return current_tuning().native and channels % GROUP == 0


def convolve(x: Array, kernel: Array, stride: int, pads: tuple[int, int]) -> Array:
    """The kernel is shaped (height, width, in, out). `pads` are those of the rows and of the columns."""
    window, tuning = Window(kernel.shape[0], kernel.shape[1], stride, *pads), current_tuning()
    if runs_natively(kernel.shape[3]):
        return _native_convolve(x, kernel, window)
    x, kernel = x.astype(tuning.operand_dtype), kernel.astype(tuning.operand_dtype)
    if kernel.shape[:2] == (1, 1):
        y = x[:, ::stride, ::stride] @ kernel[0, 0]
    elif tuning.conv == "patches":
        y = conv_by_patches(x, kernel, stride, window.padding)
    else:
        y = _lax_convolve(x, kernel, window)
    return y.astype(jnp.float32)


def max_pool(x: Array, pad: int = 0) -> Array:
    """3 × 3 with a stride of 2."""
    window = Window(3, 3, 2, pad, pad)
    if runs_natively(x.shape[3]):
        return _native_pool(x, x.shape, window)
    return lax.reduce_window(x, -np.inf, lax.max, (1, 3, 3, 1), (1, 2, 2, 1), [(0, 0), *window.padding, (0, 0)])


def native_batch_norm(
    x: Array, scale: Array, bias: Array, shortcut: Array | None, epsilon: float, relu: bool
) -> tuple[Array, Array, Array]:
    """Normalises by the batch's own statistics, adds the shortcut, and then applies the ReLU if there is one.

    The mean and the variance are returned too, to be stored. No gradient flows back through those.
    """
    pixels = x.reshape(-1, x.shape[3])
    added = pixels[:0] if shortcut is None else shortcut.reshape(pixels.shape)
    y, mean, variance = _native_norm(pixels, scale, bias, added, len(added), epsilon, relu)
    return y.reshape(x.shape), mean, variance


def _lax_convolve(x: Array, kernel: Array, window: Window) -> Array:
    layout = ("NHWC", "HWIO", "NHWC")
    return lax.conv_general_dilated(x, kernel, (window.stride,) * 2, window.padding, dimension_numbers=layout)


def _like(shape: tuple[int, ...]) -> ShapeDtypeStruct:
    return ShapeDtypeStruct(shape, jnp.float32)


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def _native_convolve(x: Array, kernel: Array, window: Window) -> Array:
    return calls.call("image_convolve", window.output(x, kernel.shape[3]), x, kernel, window=window.attribute)


def _convolve_backward(window: Window, saved: tuple[Array, Array], dy: Array) -> tuple[Array, Array]:
    x, kernel = saved
    if x.shape[3] % GROUP:  # In a first layer only saliency reads this gradient. In training, XLA drops it.
        (dx,) = jax.linear_transpose(lambda x: _lax_convolve(x, kernel, window), x)(dy)
    else:
        dx = calls.call("image_input_gradient", _like(x.shape), dy, kernel, window=window.attribute)
    return dx, calls.call("image_kernel_gradient", _like(kernel.shape), x, dy, window=window.attribute)


_native_convolve.defvjp(
    lambda x, kernel, window: (_native_convolve(x, kernel, window), (x, kernel)), _convolve_backward
)


def _pool_forward(x: Array, shape: tuple[int, ...], window: Window) -> tuple[Array, Array]:
    results = [window.output(x, shape[3]), window.output(x, shape[3], jnp.int32)]
    y, winners = calls.call("image_pool", results, x, window=window.attribute)
    return y, winners


def _pool_backward(shape: tuple[int, ...], window: Window, winners: Array, dy: Array) -> tuple[Array]:
    return (calls.call("image_pool_backward", _like(shape), winners, dy, window=window.attribute),)


@functools.partial(jax.custom_vjp, nondiff_argnums=(1, 2))
def _native_pool(x: Array, shape: tuple[int, ...], window: Window) -> Array:
    return _pool_forward(x, shape, window)[0]


_native_pool.defvjp(_pool_forward, _pool_backward)


def _norm_forward(
    x: Array, scale: Array, bias: Array, shortcut: Array, shortcut_pixels: int, epsilon: float, relu: bool
) -> tuple:
    results = [_like(each.shape) for each in (x, scale, scale)]
    settings = {"epsilon": np.float32(epsilon), "relu": relu}
    y, mean, variance = calls.call("image_norm", results, x, scale, bias, shortcut, **settings)
    return (y, mean, variance), (x, scale, mean, variance, y)


def _norm_backward(shortcut_pixels: int, epsilon: float, relu: bool, saved: tuple, gradients: tuple) -> tuple:
    x, scale, *_ = saved
    results = [_like(shape) for shape in (x.shape, scale.shape, scale.shape, (shortcut_pixels, len(scale)))]
    settings = {"epsilon": np.float32(epsilon), "relu": relu}
    return tuple(calls.call("image_norm_backward", results, *saved, gradients[0], **settings))


@functools.partial(jax.custom_vjp, nondiff_argnums=(4, 5, 6))
def _native_norm(
    x: Array, scale: Array, bias: Array, shortcut: Array, shortcut_pixels: int, epsilon: float, relu: bool
) -> tuple[Array, Array, Array]:
    return _norm_forward(x, scale, bias, shortcut, shortcut_pixels, epsilon, relu)[0]


_native_norm.defvjp(_norm_forward, _norm_backward)
