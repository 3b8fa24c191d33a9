"""EEG-TCNet (Ingolfsson et al., 2020, arXiv:2006.00622). Its defaults give it the form that braindecode 1.8 has."""

from functools import partial

from flax import nnx
from jax import Array

from mijax.models.waveform.fronts import EegNetFront, RectifiedFront
from mijax.models.waveform.layers import BatchNorm, Conv
from mijax.models.waveform.tcn import HEAD_BOUNDS, LastTimeHead, temporal_network

POOL, SEPARABLE_TAPS = 8, 16


class EegTcNet(nnx.Module):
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
        tcn_filters: int,
        tcn_taps: int,
        tcn_blocks: int,
        dropout: float,
        tcn_dropout: float,
        first_elu: bool,
        max_norm: float,
        head_bound: str,
    ) -> None:
        maps, padding = filters * depth, (SEPARABLE_TAPS // 2, SEPARABLE_TAPS // 2)
        front = RectifiedFront if first_elu else EegNetFront
        self.front = front(shape[0], filters, taps, depth=depth, pool=POOL, dropout=dropout, rngs=rngs)
        self.front.spatial.set_metadata(max_norm=max_norm)
        self.depthwise = Conv(maps, maps, SEPARABLE_TAPS, groups=maps, padding=padding, use_bias=False, rngs=rngs)
        self.pointwise = Conv(maps, maps, use_bias=False, rngs=rngs)
        self.norm = BatchNorm(maps, "elu", pool=POOL, dropout=dropout)
        norm = partial(BatchNorm, tcn_filters, "elu", dropout=tcn_dropout, momentum=0.99, epsilon=1e-3)
        self.tcn = temporal_network(maps, tcn_filters, tcn_taps, tcn_blocks, norm, rngs, use_bias=False)
        self.head = LastTimeHead(tcn_filters, 1, classes, HEAD_BOUNDS[head_bound], "torch", rngs)

    def __call__(self, x: Array) -> Array:
        x = self.front(x)
        x = self.norm(self.pointwise(self.depthwise(x)))
        return self.head(self.tcn(x))
