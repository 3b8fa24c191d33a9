"""EEGNet-8,2 (Lawhern et al., 2018, arXiv:1611.08024), for signals at 128 Hz."""

import math

import jax.numpy as jnp
from flax import nnx
from jax import Array

from mijax.models.layers import Dense
from mijax.ops.noise import Dropout, derive, seed_of, uniform
from mijax.ops.temporal import conv_along_time

FILTERS, DEPTH, TAPS, SEPARABLE_TAPS = 8, 2, 64, 16
MAPS = FILTERS * DEPTH
POOLS = (4, 8)


class Kernel(nnx.Module):
    """Weights without a bias, drawn as Keras' `glorot_uniform` draws them for the original layer's `fans`."""

    def __init__(self, shape: tuple[int, ...], fans: int, seed: Array, max_norm: float | None = None) -> None:
        self.kernel = nnx.Param(uniform(seed, shape) * math.sqrt(6 / fans), max_norm=max_norm)


def _mean_pool(x: Array, window: int) -> Array:
    """Along the time of (batch, time, map). A shorter axis is pooled whole."""
    window = min(window, x.shape[1])
    return x[:, : x.shape[1] // window * window].reshape(len(x), -1, window, x.shape[2]).mean(2)


class EegNet(nnx.Module):
    """Signals (batch, channel, sample) → logits (batch, class)."""

    def __init__(self, shape: tuple[int, ...], classes: int, rngs: nnx.Rngs) -> None:
        seed, (channels, samples) = seed_of(rngs.params()), shape
        self.temporal = Kernel((TAPS, FILTERS), TAPS * (1 + FILTERS), derive(seed, 0))
        self.spatial = Kernel((channels, FILTERS, DEPTH), channels * (FILTERS + DEPTH), derive(seed, 1), max_norm=1.0)
        self.depthwise = Kernel((SEPARABLE_TAPS, MAPS), SEPARABLE_TAPS * (MAPS + 1), derive(seed, 2))
        self.pointwise = Kernel((MAPS, MAPS), 2 * MAPS, derive(seed, 3))
        self.norm = nnx.List([nnx.BatchNorm(n, momentum=0.99, epsilon=1e-3, rngs=rngs) for n in (FILTERS, MAPS, MAPS)])
        self.dropout = nnx.List([Dropout(0.25) for _ in POOLS])
        self.head = Dense(MAPS * max(samples // math.prod(POOLS), 1), classes, derive(seed, 4), max_norm=0.25)

    def __call__(self, x: Array) -> Array:
        x = self.norm[0](conv_along_time(x, self.temporal.kernel[...]))
        # Each map reads one filter: as a sparse matrix per channel, the products stay large.
        spatial = (jnp.eye(FILTERS)[:, :, None] * self.spatial.kernel[...][:, None]).reshape(-1, MAPS)
        x = x.swapaxes(1, 2).reshape(len(x), x.shape[2], -1) @ spatial
        x = self.dropout[0](_mean_pool(nnx.elu(self.norm[1](x)), POOLS[0]))
        padded = jnp.pad(x, [(0, 0), ((SEPARABLE_TAPS - 1) // 2, SEPARABLE_TAPS // 2), (0, 0)])
        spans = jnp.concatenate([padded[:, tap : tap + x.shape[1]] for tap in range(SEPARABLE_TAPS)], -1)
        x = spans @ (self.depthwise.kernel[...][:, :, None] * self.pointwise.kernel[...]).reshape(-1, MAPS)
        x = self.dropout[1](_mean_pool(nnx.elu(self.norm[2](x)), POOLS[1]))
        return self.head(x.reshape(len(x), -1))
