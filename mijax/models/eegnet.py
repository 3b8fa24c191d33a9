"""EEGNet (Lawhern et al., 2018, arXiv:1611.08024), for signals at 128 Hz."""

import math

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array, lax

from mijax.models.layers import Dense, Dropout
from mijax.ops.noise import derive, seed_of, uniform
from mijax.ops.temporal import conv_along_time, filtered_moments, mean_pool

POOLS = (4, 8)


class Kernel(nnx.Module):
    """Weights without a bias, drawn as Keras' `glorot_uniform` draws them for the original layer's `fans`."""

    def __init__(self, shape: tuple[int, ...], fans: int, seed: Array, max_norm: float | None = None) -> None:
        self.kernel = nnx.Param(uniform(seed, shape) * math.sqrt(6 / fans), max_norm=max_norm)


@jax.custom_jvp
def _elu(x: Array) -> Array:
    return nnx.elu(x)


# From the output alone. XLA does not vectorise the nested selections of the stock gradient.
_elu.defjvps(lambda change, y, x: change * (jnp.minimum(y, 0) + 1))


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
        sizes = (filters, maps, maps)
        self.norm = nnx.List([nnx.BatchNorm(n, axis=0, momentum=0.99, epsilon=1e-3, rngs=rngs) for n in sizes])
        self.dropout = nnx.List([Dropout(dropout) for _ in POOLS])
        self.head = Dense(maps * max(samples // math.prod(POOLS), 1), classes, derive(seed, 4), max_norm=0.25)

    def __call__(self, x: Array) -> Array:
        x = self._stage(0, self._filtered(x)).transpose(2, 0, 1)
        x = conv_along_time(x, self.depthwise.kernel[...].T)
        x = self._stage(1, (self.pointwise.kernel[...].T @ x.reshape(len(x), -1)).reshape(x.shape))
        return self.head(x.reshape(len(x), -1))

    def _filtered(self, x: Array) -> Array:
        """Temporal filters, batch norm and spatial filters, as (map, batch, time).

        All three are linear once the norm's statistics are known. So the spatial filters go first, and
        each map is filtered in time once, instead of once for every channel.
        """
        channels, _, depth = self.spatial.kernel.shape
        temporal, spatial = self.temporal.kernel[...].T, self.spatial.kernel[...].reshape(channels, -1).T
        gain, offset = (jnp.repeat(each, depth) for each in self._first_norm(x, temporal))
        mixed = (spatial @ x.swapaxes(0, 1).reshape(x.shape[1], -1)).reshape(len(spatial), len(x), -1)
        y = conv_along_time(mixed, gain[:, None] * jnp.repeat(temporal, depth, 0))
        return y + (offset * spatial.sum(1))[:, None, None]

    def _first_norm(self, x: Array, temporal: Array) -> tuple[Array, Array]:
        """The gain and offset that batch norm would apply to each temporal filter's output."""
        norm = self.norm[0]
        mean, variance = norm.mean[...], norm.var[...]
        if not norm.use_running_average:
            mean, variance = filtered_moments(x, temporal)
            for running, value in ((norm.mean, mean), (norm.var, variance)):
                running[...] = lax.stop_gradient(norm.momentum * running[...] + (1 - norm.momentum) * value)
        assert norm.scale is not None and norm.bias is not None
        gain = norm.scale[...] * lax.rsqrt(variance + norm.epsilon)
        return gain, norm.bias[...] - gain * mean

    def _stage(self, number: int, x: Array) -> Array:
        """Norm, ELU, pooling and dropout: (map, batch, time) → (batch, time, map)."""
        pooled = mean_pool(_elu(self.norm[number + 1](x)), POOLS[number])
        return self.dropout[number](pooled.transpose(1, 2, 0))
