"""Layers that the networks share."""

import jax.numpy as jnp
from flax import nnx
from jax import Array

from mijax.ops.conv import conv3x3, conv3x3_max_pool
from mijax.ops.noise import he_uniform


class _Weighted(nnx.Module):
    """A `he_uniform` kernel and a zero bias. The engine enforces a kernel's `max_norm` after every update."""

    def __init__(self, shape: tuple[int, ...], seed: Array, max_norm: float | None, gain: float = 1.0) -> None:
        self.kernel = nnx.Param(gain * he_uniform(seed, shape), max_norm=max_norm)
        self.bias = nnx.Param(jnp.zeros(shape[-1]))


class Dense(_Weighted):
    """(batch, in) → (batch, out)."""

    def __init__(
        self, inputs: int, outputs: int, seed: Array, max_norm: float | None = None, gain: float = 1.0
    ) -> None:
        super().__init__((inputs, outputs), seed, max_norm, gain)

    def __call__(self, x: Array) -> Array:
        return x @ self.kernel[...] + self.bias[...]


class Conv(_Weighted):
    """3 × 3 `same` convolution of (channel, height, width, batch), then max pooling if `pool` is given."""

    def __init__(
        self, inputs: int, outputs: int, seed: Array, max_norm: float | None = None, pool: tuple[int, int] | None = None
    ) -> None:
        super().__init__((3, 3, inputs, outputs), seed, max_norm)
        self.pool = pool

    def __call__(self, x: Array) -> Array:
        # The bias and a following ReLU commute with the maximum, and cost less after it.
        y = conv3x3_max_pool(x, self.kernel[...], self.pool) if self.pool else conv3x3(x, self.kernel[...])
        return y + self.bias[...][:, None, None, None]


def relu(module: nnx.Module | None, name: str, x: Array, unit_axis: int) -> Array:
    """ReLU. A module with a dict in `peaks` records each unit's largest output there, to find dead units."""
    x = nnx.relu(x)
    peaks = getattr(module, "peaks", None)
    if peaks is not None:
        peaks[name] = jnp.moveaxis(x, unit_axis, 0).reshape(x.shape[unit_axis], -1).max(1)
    return x
