"""EEGNet (Lawhern et al., 2018, arXiv:1611.08024), for signals at 128 Hz."""

import functools
import math

from flax import nnx
from jax import Array

from mijax.models.layers import Dense, Dropout
from mijax.models.waveform.fronts import eegnet_front, merged_filters
from mijax.models.waveform.layers import BatchNorm, zeros_around
from mijax.ops.maps import fast
from mijax.ops.noise import derive, seed_of, uniform

POOLS = (4, 8)


class Kernel(nnx.Module):
    """Weights without a bias, drawn as Keras' `glorot_uniform` draws them for the original layer's `fans`."""

    def __init__(self, shape: tuple[int, ...], fans: int, seed: Array, max_norm: float | None = None) -> None:
        self.kernel = nnx.Param(uniform(seed, shape) * math.sqrt(6 / fans), max_norm=max_norm)


class EegNet(nnx.Module):
    """Signals (batch, channel, sample) → logits (batch, class)."""

    def __init__(
        self,
        shape: tuple[int, ...],
        classes: int,
        rngs: nnx.Rngs,
        *,
        filters: int,
        depth: int,
        taps: int,
        separable_taps: int,
        dropout: float,
    ) -> None:
        seed, (channels, samples), maps = seed_of(rngs.params()), shape, filters * depth
        self.temporal = Kernel((taps, filters), taps * (1 + filters), derive(seed, 0))
        self.spatial = Kernel((channels, filters, depth), channels * (filters + depth), derive(seed, 1), max_norm=1.0)
        self.depthwise = Kernel((separable_taps, maps), separable_taps * (maps + 1), derive(seed, 2))
        self.pointwise = Kernel((maps, maps), 2 * maps, derive(seed, 3))
        norm = functools.partial(BatchNorm, momentum=0.99, epsilon=1e-3, unbiased=False)
        # An axis that is shorter than its pool is pooled whole.
        pools = min(POOLS[0], samples), min(POOLS[1], max(samples // POOLS[0], 1))
        self.norm = nnx.List([norm(filters), *(norm(maps, "elu", pool=pool) for pool in pools)])
        self.dropout = nnx.List([Dropout(dropout) for _ in POOLS])
        self.head = Dense(maps * max(samples // math.prod(POOLS), 1), classes, derive(seed, 4), max_norm=0.25)

    def spatial_filters(self) -> Array:
        return merged_filters(self.temporal.kernel[...], self.spatial.kernel[...].reshape(len(self.spatial.kernel), -1))

    def __call__(self, x: Array) -> Array:
        spatial, depthwise = self.spatial.kernel[...], self.depthwise.kernel[...]
        front = self.temporal.kernel[...], self.norm[0], spatial.reshape(len(spatial), -1), self.norm[1]
        # The masks count positions in (batch, time, map) order. Another order would change every released result.
        y = eegnet_front(x, *front, self.dropout[0].noise())
        y = fast.convolve(y, depthwise[:, None], None, zeros_around("same", len(depthwise)))
        y = self.norm[2](fast.convolve(y, self.pointwise.kernel[...][None], None, (0, 0)))
        return self.head(self.dropout[1](y.T).reshape(len(x), -1))
