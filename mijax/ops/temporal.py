"""Convolution along time as matrix products, which are fast on every device and inside loops."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _blocks(x: Array, taps: int) -> Array:
    """(..., time) → (..., block, taps), padded for `same`. Each block of outputs reads its own and the next."""
    length, lead = x.shape[-1], (taps - 1) // 2
    padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(lead, -length % taps + taps - lead)])
    return padded.reshape(*x.shape[:-1], -1, taps)


def _banded(kernel: Array) -> Array:
    """(map, tap) → (map, output, input): a block of outputs from two blocks of inputs."""
    maps, taps = kernel.shape
    # Rows of 2 × taps + 1, read as rows of 2 × taps, each start one later.
    rows = jnp.tile(jnp.pad(kernel, [(0, 0), (0, taps + 1)]), taps)
    return rows[:, : 2 * taps * taps].reshape(maps, taps, 2 * taps)


def conv_along_time(x: Array, kernel: Array) -> Array:
    """`same` correlation of each map of x (map, batch, time) with its own row of kernel (map, tap)."""
    (maps, batch, length), taps = x.shape, kernel.shape[1]
    blocks = _blocks(x, taps)
    spans = jnp.concatenate([blocks[:, :, :-1], blocks[:, :, 1:]], -1).reshape(maps, -1, 2 * taps)
    return (spans @ _banded(kernel).swapaxes(1, 2)).reshape(maps, batch, -1)[..., :length]


def filtered_moments(x: Array, kernel: Array) -> tuple[Array, Array]:
    """Mean and variance of all of x (..., time) under each filter of kernel (filter, tap), without filtering it.

    Both follow from the mean and the second moments of the windows that the filters see.
    """
    length, taps = x.shape[-1], kernel.shape[1]
    blocks = _blocks(x.reshape(-1, length), taps)
    spans = jnp.concatenate([blocks[:, :-1], blocks[:, 1:]], -1)
    whole, rest = divmod(length, taps)
    first, second = jnp.zeros(taps), jnp.zeros((taps, taps))
    for part, outputs in ((spans[:, :whole], taps), (spans[:, whole:], rest)):
        if part.size:
            rows, windows = part.reshape(-1, 2 * taps), np.arange(outputs)[:, None] + np.arange(taps)
            products = jnp.matmul(rows.T, rows, precision=lax.Precision.HIGHEST)
            first += rows.sum(0)[windows].sum(0)
            second += sum(products[start : start + taps, start : start + taps] for start in range(outputs))
    mean = (kernel * first).sum(1) / x.size
    power = (jnp.matmul(kernel, second, precision=lax.Precision.HIGHEST) * kernel).sum(1) / x.size
    return mean, jnp.maximum(power - mean**2, 0)


def mean_pool(x: Array, window: int) -> Array:
    """Along the last axis. A shorter axis is pooled whole. As a product, since XLA cannot vectorise its gradient."""
    window = min(window, x.shape[-1])
    outputs = x.shape[-1] // window
    group = math.gcd(outputs, 16)
    averages = np.repeat(np.eye(group, dtype=np.float32), window, 0) / window
    return (x[..., : outputs * window].reshape(-1, group * window) @ averages).reshape(*x.shape[:-1], outputs)
