"""The convolution in pure JAX, by `lax`, by Winograd or by patches, and the pooling that goes with it."""

import jax.numpy as jnp
from jax import Array, lax

from mijax.ops.tuning import current_tuning
from mijax.ops.winograd import shift, winograd_conv

FEW_CHANNELS = 3  # With no more channels than this, Winograd's transforms cost more than they save.


def conv3x3(x: Array, kernel: Array, size: tuple[int, int] | None = None) -> Array:
    """`same` convolution of x (in, height, width, batch) with kernel (3, 3, in, out).

    `size` asks for only the top-left (height, width) outputs.
    """
    height, width = size or (x.shape[1], x.shape[2])
    tuning = current_tuning()
    dtype = tuning.operand_dtype
    if tuning.conv == "lax":
        padding = ((1, height + 1 - x.shape[1]), (1, width + 1 - x.shape[2]))
        layout = ("CHWN", "HWIO", "CHWN")
        y = lax.conv_general_dilated(x.astype(dtype), kernel.astype(dtype), (1, 1), padding, dimension_numbers=layout)
        return y.astype(jnp.float32)
    if len(x) <= FEW_CHANNELS or tuning.conv == "patches":
        taps = jnp.stack([shift(shift(x, 1, i, height), 2, j, width) for i in (-1, 0, 1) for j in (-1, 0, 1)])
        operands = kernel.reshape(9 * len(x), -1).T, taps.reshape(9 * len(x), -1)
        rounded = [each.astype(dtype) for each in operands] if tuning.conv == "patches" else operands
        y = jnp.matmul(rounded[0], rounded[1], preferred_element_type=jnp.float32)
        return y.reshape(-1, height, width, x.shape[3])
    return winograd_conv(x, kernel, (height, width), dtype)


def conv_by_patches(x: Array, kernel: Array, stride: int, padding: list[tuple[int, int]]) -> Array:
    """Any convolution of (batch, height, width, in) as one matrix product, which lanes turn into a batched one."""
    (tall, wide), x = kernel.shape[:2], jnp.pad(x, [(0, 0), *padding, (0, 0)])
    height, width = x.shape[1] - tall + 1, x.shape[2] - wide + 1
    taps = [
        lax.slice(x, (0, i, j, 0), (len(x), i + height, j + width, x.shape[3]), (1, stride, stride, 1))
        for i in range(tall)
        for j in range(wide)
    ]
    return jnp.concatenate(taps, 3) @ kernel.reshape(-1, kernel.shape[3])


def pooled_length(length: int, window: int) -> int:
    """An axis shorter than the window is pooled whole, so it never vanishes."""
    return max(length // window, 1)


def conv3x3_max_pool(x: Array, kernel: Array, window: tuple[int, int] = (2, 2)) -> Array:
    """`conv3x3`, then max pooling. Only the outputs that the pool reads are computed."""
    height, width = pooled_length(x.shape[1], window[0]), pooled_length(x.shape[2], window[1])
    tall, wide = min(window[0], x.shape[1]), min(window[1], x.shape[2])
    y = conv3x3(x, kernel, (height * tall, width * wide))
    return y.reshape(len(y), height, tall, width, wide, -1).max((2, 4))
