"""ShallowConvNet (Schirrmeister et al., 2017, doi:10.1002/hbm.23730)."""

import jax.numpy as jnp
from flax import nnx
from jax import Array

from mijax.models.layers import Dropout
from mijax.models.waveform.fronts import ShallowFront
from mijax.models.waveform.layers import Readout

POWER_FLOOR = 1e-6


class ShallowNet(nnx.Module):
    """Signals (batch, channel, sample) → logits (batch, class)."""

    def __init__(
        self,
        shape: tuple[int, ...],
        classes: int,
        rngs: nnx.Rngs,
        *,
        filters: int,
        taps: int,
        pool: int,
        stride: int,
        dropout: float,
    ) -> None:
        channels, samples = shape
        self.power = ShallowFront(channels, filters, taps, pool=pool, stride=stride, init="glorot", rngs=rngs)
        self.dropout = Dropout(dropout)
        times = self.power.times(samples)
        self.head = Readout(filters * times, classes, init="glorot", rngs=rngs)
        # The paper's classifier is a convolution, whose first weights count an output for every time.
        self.head.kernel[...] *= ((filters * times + classes) / (filters * times + classes * times)) ** 0.5

    def __call__(self, x: Array) -> Array:
        return self.head(self.dropout(jnp.log(jnp.maximum(self.power(x), POWER_FLOOR))))
