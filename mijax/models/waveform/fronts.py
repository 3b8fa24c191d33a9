"""The first layers of the networks, which take signals (batch, channel, sample) and give maps.

Each is a temporal and then a spatial convolution. Where nothing but linear steps lies between the two, they are
rearranged so that far less is computed for the same result.
"""

import math

import jax.numpy as jnp
from flax import nnx
from jax import Array, lax

from mijax.models.arguments import require_counts
from mijax.models.waveform.layers import BatchNorm, FastLayer, Init, new_bias, new_kernel, zeros_around
from mijax.ops.maps import fast
from mijax.ops.maps.moments import filtered_moments
from mijax.ops.maps.plain import Padding, output_times
from mijax.ops.noise import Noise


def _as_maps(signals: Array, channels: int, least_samples: int) -> Array:
    if signals.ndim != 3 or signals.shape[1] != channels or signals.shape[2] < least_samples:
        raise ValueError(
            f"A front takes signals shaped (batch, {channels}, at least {least_samples} samples), and was given "
            f"{signals.shape}."
        )
    return fast.as_maps(signals)


class ShallowFront(FastLayer):
    """The front of ShallowConvNet: filters in time, filters over all their channels, batch norm, an activation, and the
    mean of `pool` samples at every `stride`-th one. The two kernels are merged into one before they are applied.
    """

    def __init__(
        self,
        channels: int,
        filters: int = 40,
        taps: int = 25,
        *,
        activation: str = "square",
        pool: int = 75,
        stride: int = 15,
        spatial_bias: bool = False,
        init: Init = "torch",
        rngs: nnx.Rngs,
    ) -> None:
        require_counts(self, channels=channels, filters=filters, taps=taps, pool=pool, stride=stride)
        self.pool, self.stride = pool, stride
        self.temporal = new_kernel((taps, 1, filters), init, rngs)
        self.temporal_bias = new_bias(self.temporal.shape, init, rngs)
        self.spatial = new_kernel((channels, filters, filters), init, rngs)
        self.spatial_bias = new_bias(self.spatial.shape, init, rngs) if spatial_bias else nnx.data(None)
        # Overlapping windows are made of the same short pieces, so the long array is pooled only into those.
        self.norm = BatchNorm(filters, activation, pool=math.gcd(pool, stride))

    def spatial_filters(self) -> Array:
        """Each map's weights, shaped (tap, channel, map)."""
        return jnp.einsum("kf,cfo->kco", self.temporal[...][:, 0], self.spatial[...])

    def times(self, samples: int) -> int:
        """The length of the maps that signals of this length give."""
        return (samples - len(self.temporal) + 1 - self.pool) // self.stride + 1

    def __call__(self, signals: Array) -> Array:
        x = _as_maps(signals, len(self.spatial), len(self.temporal) + self.pool - 1)
        kernel = self.spatial_filters()
        bias = self.temporal_bias[...] @ self.spatial[...].sum(0)
        bias = bias if self.spatial_bias is None else bias + self.spatial_bias[...]
        (seed, how), piece = self.norm.settings(), self.norm.then.pool
        pieces, mean, variance = fast.convolve_and_finish(x, kernel, bias, self.norm.arrays(), seed, (0, 0), how)
        self.norm.remember(mean, variance, output_times(x.shape[1], len(kernel), (0, 0)) * x.shape[2])
        averaging = jnp.full((self.pool // piece, 1, len(pieces)), piece / self.pool)
        return fast.convolve(pieces, averaging, None, (0, 0))[:, :: self.stride // piece]


def _normalised_filters(x: Array, temporal: Array, norm: BatchNorm, padding: Padding) -> tuple[Array, Array]:
    """The kernel (tap, filter) and the bias that filter x and apply the norm in one step."""
    scale, bias, mean, variance = norm.arrays()
    if not norm.use_running_average:
        mean, variance = filtered_moments(x, temporal, padding)
        count = len(x) * output_times(x.shape[1], len(temporal), padding) * x.shape[2]
        norm.remember(lax.stop_gradient(mean), lax.stop_gradient(variance), count)
    gain = scale * lax.rsqrt(variance + norm.epsilon)
    return gain * temporal, bias - gain * mean


def eegnet_front(
    signals: Array, temporal: Array, first: BatchNorm, spatial: Array, second: BatchNorm, noise: Noise | None = None
) -> Array:
    """Temporal filters (tap, filter), a norm, each filter's own spatial filters (channel, map), and another norm.

    The first three are linear once the norm's statistics are known. So the spatial filters go first, and each map is
    filtered in time once, instead of once for every channel. The `noise` is a last dropout, with a reversed mask.
    """
    x, padding = _as_maps(signals, len(spatial), second.then.pool), zeros_around("same", len(temporal))
    depth = spatial.shape[1] // temporal.shape[1]
    kernel, bias = (jnp.repeat(each, depth, -1) for each in _normalised_filters(x, temporal, first, padding))
    # The first norm's bias only moves each map's mean, which the second norm takes away.
    offset, norm, (seed, how) = bias * spatial.sum(0), second.arrays(), second.settings()
    if noise:
        seed, how = noise.seed, how._replace(dropout=noise.rate, reversed=True)
    y, mean, variance = fast.mix_and_filter(
        x, spatial, kernel, norm._replace(mean=norm.mean - offset), seed, padding, how
    )
    second.remember(mean + lax.stop_gradient(offset), variance, x[0].size)
    return y


def merged_filters(temporal: Array, spatial: Array) -> Array:
    """The kernels of `eegnet_front` as one, shaped (tap, channel, map)."""
    return jnp.repeat(temporal, spatial.shape[1] // temporal.shape[1], -1)[:, None] * spatial


class EegNetFront(FastLayer):
    """The front of EEGNet: filters in time, batch norm, `depth` spatial filters for each, batch norm, ELU, the mean of
    each `pool` samples, and dropout. It gives `filters` × `depth` maps.
    """

    def __init__(
        self,
        channels: int,
        filters: int = 8,
        taps: int = 64,
        *,
        depth: int = 2,
        pool: int = 8,
        dropout: float = 0.0,
        epsilon: float = 1e-5,
        init: Init = "torch",
        rngs: nnx.Rngs,
    ) -> None:
        require_counts(self, channels=channels, filters=filters, taps=taps, depth=depth, pool=pool)
        self.temporal = new_kernel((taps, 1, filters), init, rngs)
        self.first_norm = BatchNorm(filters, epsilon=epsilon)
        self.spatial = new_kernel((channels, 1, filters * depth), init, rngs)
        self.second_norm = BatchNorm(filters * depth, "elu", pool=pool, dropout=dropout, epsilon=epsilon)

    def spatial_filters(self) -> Array:
        return merged_filters(self.temporal[...][:, 0], self.spatial[...][:, 0])

    def __call__(self, signals: Array) -> Array:
        temporal, spatial = self.temporal[...][:, 0], self.spatial[...][:, 0]
        return eegnet_front(signals, temporal, self.first_norm, spatial, self.second_norm)


class RectifiedFront(EegNetFront):
    """EEGNet's front with an ELU after the first norm too, so that every channel must be filtered in time.

    Both ends are padded by half the taps, so an even number of taps makes the signals one sample longer.
    """

    def __call__(self, signals: Array) -> Array:
        x, half = _as_maps(signals, len(self.spatial), 1), len(self.temporal) // 2
        kernel, bias = _normalised_filters(x, self.temporal[...][:, 0], self.first_norm, (half, half))
        return self.second_norm(fast.filter_and_mix(x, kernel, bias, self.spatial[...][:, 0], (half, half)))
