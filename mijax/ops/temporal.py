"""Convolution along time as one matrix product, which is fast on every device and inside loops."""

import jax.numpy as jnp
from jax import Array

BLOCK = 16  # outputs per row of the product


def conv_along_time(x: Array, kernel: Array) -> Array:
    """`same` correlation of x (..., time) with each filter of kernel (tap, filter) → (..., time, filter)."""
    taps, length = len(kernel), x.shape[-1]
    blocks, reach = -(-length // BLOCK), -(-(taps - 1) // BLOCK) + 1
    lead = (taps - 1) // 2
    padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(lead, (blocks + reach - 1) * BLOCK - length - lead)])
    padded = padded.reshape(*x.shape[:-1], -1, BLOCK)
    spans = jnp.concatenate([padded[..., start : start + blocks, :] for start in range(reach)], -1)
    banded = jnp.stack([jnp.pad(kernel, [(at, reach * BLOCK - taps - at), (0, 0)]) for at in range(BLOCK)], 1)
    y = spans.reshape(-1, reach * BLOCK) @ banded.reshape(reach * BLOCK, -1)
    return y.reshape(*x.shape[:-1], blocks * BLOCK, -1)[..., :length, :]
